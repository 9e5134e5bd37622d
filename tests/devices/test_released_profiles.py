"""An owner's copy of a released profile goes on working. The files are as released: never change them."""

from pathlib import Path

import pytest

from tests.support.drivers import rig

RELEASED = Path(__file__).with_name("released-profiles")


def copy_of(kind, name, folder):
    path = folder / "mine.toml"
    path.write_text(f'extends = "{RELEASED / kind / name}.toml"')
    return {"profile": str(path)}


def names(kind):
    return sorted(path.stem for path in (RELEASED / kind).glob("*.toml"))


@pytest.mark.parametrize("name", names("inverters"))
async def test_an_inverter(name, tmp_path):
    async with rig(name, inverter_keys=copy_of("inverters", name, tmp_path)) as r:
        found = await r.inverter.read_settings()
        await r.inverter.take_control()
        for power_kw in (1.0, 0, -1.0):
            await r.tick(power_kw)
            assert (await r.inverter.read()).battery_kw == pytest.approx(power_kw, abs=0.002)
        await r.inverter.hand_back(found)
        assert not r.home.battery.setpoint_kw


@pytest.mark.parametrize("name", names("meters"))
async def test_a_meter(name, tmp_path):
    async with rig(meter=name, meter_keys=copy_of("meters", name, tmp_path), load_kw=lambda _: 0.6) as r:
        assert (await r.meter.read()).grid_kw == pytest.approx(0.6)
