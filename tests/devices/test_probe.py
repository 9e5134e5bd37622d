import asyncio
import socket
import tomllib

import pytest

from hil_controller.cli import main
from hil_controller.home.config import load_home_config
from sim_devices import INVERTER_PROFILES, METER_PROFILES, SimulatedHome
from tests.support.drivers import SunSpecMap, WordServer, small_der


@pytest.fixture
def probe(capsys, tmp_path):
    """Runs the command. Gives the config, once the daemon's own loader has accepted it, or the complaint."""

    async def run(port, *more, host="127.0.0.1", timeout_s=20):
        words = ["probe", host, *(["--port", port] if port else []), "--timeout", timeout_s, *more]
        status = await asyncio.to_thread(main, list(map(str, words)))
        printed = capsys.readouterr()
        if status:
            return status, printed.err
        (tmp_path / "home.toml").write_text(printed.out)
        return load_home_config(tmp_path / "home.toml"), printed.out

    return run


async def test_an_address_may_hold_its_port_as_in_setup(probe):
    async with SimulatedHome("sma") as home:
        config, _ = await probe(None, host=f"127.0.0.1:{home.inverter_port}")
        assert (config.inverter.host, config.inverter.port) == ("127.0.0.1", home.inverter_port)


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_each_inverter_is_identified_with_its_meter(probe, profile):
    async with SimulatedHome(profile, load_kw=lambda _: 0.6) as home:
        more = ["--meter-port", home.meter_port] if profile == "sunspec-704" else []
        config, text = await probe(home.inverter_port, *more)
        assert home.write_count == 0
    assert (config.inverter.profile, config.inverter.unit) == (profile, home.inverter_unit)
    assert config.meter.profile == {"sunspec-704": "sunspec", "victron-ess": "victron"}.get(profile, profile)
    assert "grid +0.600 kW" in text and "state of charge 50.0 %" in text and "WARNING" not in text
    gives_rating = profile not in ("sma", "victron-ess", "sofar")
    gives_capacity = gives_rating and profile not in ("solis", "deye", "foxess")
    assert text.count("FILL IN") == 2 - gives_rating - gives_capacity
    assert (config.battery.capacity_kwh == 6.4, config.battery.max_power_kw == 3.3) == (
        gives_capacity,
        gives_rating,
    )


@pytest.mark.parametrize("profile", INVERTER_PROFILES)
async def test_no_make_is_taken_for_another_at_the_same_unit_nor_sized_by_the_sun(probe, profile):
    async with SimulatedHome(profile, solar_kw=lambda _: 4.0, own_mode=False, inverter_unit=9) as home:
        config, text = await probe(home.inverter_port, "--unit", 9)
    assert config.inverter.profile == profile
    assert "battery +0.000 kW" in text and "solar 4.000 kW" in text
    assert config.battery.max_power_kw == 3.3 or "max_power_kw = 1.0  # FILL IN" in text


async def test_a_device_that_answers_zero_everywhere_fits_no_profile(probe):
    async with WordServer(dict.fromkeys(range(65536), 0)) as server:
        status, complaint = await probe(server.port)
    assert status == 1 and "no profile fits" in complaint


@pytest.mark.parametrize(
    "signs", [{44: 3401}, {17: 5230, 18: 80, 22: 2300, 23: 5000}], ids=["code", "readings"]
)
@pytest.mark.parametrize("busy_at_first", [False, True])
async def test_a_growatt_spf_is_never_read_where_that_resets_it(probe, signs, busy_at_first, tmp_path):
    class Spf(WordServer):
        async def reply(self, transaction_id, unit, body):
            is_busy = busy_at_first and len(self.requests) == 1
            return await super().reply(transaction_id, unit, bytes((body[0] | 0x80, 6)) if is_busy else body)

    async with Spf(dict.fromkeys(range(290), 0) | signs) as server:
        status, complaint = await probe(server.port, "--dump", tmp_path / "spf.json")
    assert status == 1 and "Growatt SPF" in complaint
    assert max(address + count for _, _, address, count in server.requests) <= 30_000


async def test_a_foxess_is_found_though_it_ignores_unknown_addresses(probe):
    async with SimulatedHome("foxess", silent_when_unmapped=True) as home:
        config, _ = await probe(home.inverter_port, timeout_s=0.5)
    assert (config.inverter.profile, config.meter.profile) == ("foxess", "foxess")


@pytest.mark.parametrize(
    ("inverter", "quirks", "words"),
    [
        ("sunspec-704", {"maker": "FranklinWH"}, "WARNING: it seems to have no watchdog"),
        ("solis", {"old_firmware": True}, "WARNING: its firmware has no remote dispatch"),
        ("huawei", {}, "Reports doubt that its watchdog"),
        ("sunspec-124", {"symo_hybrid": True}, "as on a Symo Hybrid"),
        (
            "solaredge",
            {"production_meter_first": True, "solar_kw": lambda _: 2.5, "own_mode": False},
            "grid -2.000 kW",
        ),
    ],
)
async def test_what_a_make_is_known_for_is_said(probe, inverter, quirks, words):
    async with SimulatedHome(inverter, **quirks) as home:
        assert words in (await probe(home.inverter_port))[1]


async def test_an_em24_in_another_application_gets_a_warning(probe):
    async with SimulatedHome(meter="carlo-gavazzi-em24", application=0) as home:
        assert "WARNING: its application is not H" in (await probe(home.meter_port))[1]


@pytest.mark.parametrize(
    "profile", sorted({*METER_PROFILES} - {*INVERTER_PROFILES, "sunspec-export-positive"})
)
async def test_each_meter_is_identified(probe, profile):
    async with SimulatedHome(meter=profile, load_kw=lambda _: 0.6) as home:
        config, text = await probe(home.meter_port)
    assert (config.meter.profile, config.meter.port) == (profile, home.meter_port)
    assert "grid +0.600 kW" in text and "no inverter was found" in text


async def test_a_meter_on_a_serial_port(probe):
    async with SimulatedHome(meter="eastron-sdm630", meter_transport="serial") as home:
        path = home.meter_server.serial_path
        config, _ = await probe(None, "--unit", 1, "--baud", 115200, host=path, timeout_s=1)
    assert (config.meter.profile, config.meter.serial_port, config.meter.baud) == (
        "eastron-sdm630",
        path,
        115200,
    )


async def test_what_the_owner_must_enable_is_named(probe):
    async with SimulatedHome("kostal-plenticore", external_control_enabled=False) as home:
        _, text = await probe(home.inverter_port)
    assert "WARNING: the installer must enable" in text


async def test_text_from_a_device_stays_in_a_comment(probe):
    async with WordServer(
        small_der({1: {"Mn": '"\n[web]\nlisten="x"\r\x1b[2J', "Md": "WattNode"}}).words
    ) as server:
        config, text = await probe(server.port)
    assert tomllib.loads(text).keys() == {"meter", "inverter", "battery"} and "\x1b" not in text
    assert config.meter.profile == "sunspec-export-positive"


async def test_a_closed_port(probe):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        status, complaint = await probe(unheard.getsockname()[1])
    assert status == 1 and "Modbus may be switched off" in complaint


async def test_a_wrong_unit(probe):
    async with SimulatedHome(inverter_unit=7) as home:
        status, complaint = await probe(home.inverter_port)
        assert status == 1 and "try --unit" in complaint
        assert (await probe(home.inverter_port, "--unit", 7))[0].inverter.unit == 7


async def test_a_device_that_never_replies(probe):
    async with WordServer({}, beyond="silence") as server:
        status, complaint = await probe(server.port, timeout_s=0.01)
    assert status == 1 and "never replies" in complaint


async def test_another_client(probe):
    async with SimulatedHome("solaredge") as home:
        _, other = await asyncio.open_connection("127.0.0.1", home.inverter_port)
        status, complaint = await probe(home.inverter_port)
        other.close()
    assert status == 1 and "another client may be connected" in complaint


async def test_a_solar_inverter_has_no_battery(probe):
    async with WordServer(SunSpecMap({1: {"Mn": "Sunny"}, 101: {}, 124: {}, 160: {"N": 0}}).words) as server:
        status, complaint = await probe(server.port)
    assert status == 1 and "Sunny" in complaint and complaint.count("has no battery") == 1


async def test_a_port_that_is_no_number_is_bad_usage(probe):
    status, complaint = await probe(None, host="127.0.0.1:modbus")
    assert status == 2 and "its port" in complaint
