"""What commissioning finds out about solar and the watchdog, and what the daemon then makes of it."""

import contextlib
import math

import pytest
from structlog.testing import capture_logs

from hil_controller.cli import main
from hil_controller.common.errors import RunError
from hil_controller.common.store import StateStore
from hil_controller.home.commissioning.procedure import commission
from hil_controller.home.commissioning.record import Facts, InverterRecord
from hil_controller.home.commissioning.report import passed, report
from hil_controller.home.config import load_home_config
from hil_controller.web.home_state import home_state
from sim_devices import BatterySpec, Fault
from tests.support.clock import HurryingClock
from tests.support.rig import open_rig, write_config


def sun(_):
    return 2.0


async def commissioned(rig, **tables):
    """The outcome, the report, and what is on record afterwards."""
    config = load_home_config(write_config(rig.folder, rig.devices, control={"deadline_s": 1.0}, **tables))
    rig.clock.sleep = lambda duration_s: HurryingClock.sleep(rig.clock, duration_s)
    try:
        outcome = await commission(config, rig.clock, 0.5, 6.0, lambda _: None)
    finally:
        del rig.clock.sleep
    return outcome, report(outcome, config), on_record(rig)


def on_record(rig):
    config = load_home_config(rig.folder / "home.toml")
    return InverterRecord(config, StateStore(config.state_directory)).facts


@pytest.mark.parametrize("meaning", ["battery", "ac"])
@pytest.mark.parametrize("inverter", ["sma", "sunspec-704"])
async def test_the_meaning_is_found_stored_and_used(tmp_path, inverter, meaning):
    async with open_rig(tmp_path, inverter=inverter, solar_kw=sun, setpoint_means=meaning) as rig:
        outcome, text, facts = await commissioned(rig)
        assert passed(outcome), text
        assert facts == Facts(reverts=True, setpoint_means=meaning, curtails=False)
        assert "could not tell" not in text
        await rig.start(schedule={"fixed_kw": 0.0})
        await rig.tick(30)
        assert (rig.devices.grid_kw(), rig.records[-1].setpoint_kw) == pytest.approx((0.0, 1.6), abs=0.05)


async def test_a_meaning_in_the_config_that_proves_wrong_is_named(tmp_path):
    async with open_rig(tmp_path, solar_kw=sun, setpoint_means="ac") as rig:
        with pytest.raises(RunError, match="AC power, solar included; take setpoint_means out"):
            await commissioned(rig, inverter={"setpoint_means": "battery"})
        assert (on_record(rig), rig.battery.setpoint_kw) == (Facts(), None)


@pytest.mark.parametrize("inverter", ["huawei", "kostal-plenticore"])
async def test_curtailment_is_found_and_does_not_spoil_the_signs(tmp_path, inverter):
    async with open_rig(tmp_path, inverter=inverter, solar_kw=sun, curtails_solar=True) as rig:
        outcome, text, facts = await commissioned(rig)
    assert passed(outcome), text
    assert (facts.curtails, "HELD BACK" in text) == (True, True)


@pytest.mark.parametrize("is_broken", [True, False])
async def test_solar_that_returns_with_own_mode_is_not_taken_for_a_cloud(tmp_path, is_broken):
    options = {"solar_kw": sun, "curtails_solar": True, "broken_revert_timer": is_broken}
    async with open_rig(tmp_path, inverter="sma", load_kw=0.5, **options) as rig:
        _, text, facts = await commissioned(rig)
    assert (facts.curtails, facts.reverts) == (True, not is_broken), text


@pytest.mark.parametrize("is_broken", [True, False])
async def test_a_meaning_that_weak_sun_hides_does_not_pass_for_a_watchdog(tmp_path, is_broken):
    options = {"solar_kw": lambda _: 0.25, "setpoint_means": "battery", "broken_revert_timer": is_broken}
    async with open_rig(tmp_path, inverter="sma", load_kw=0.5, **options) as rig:
        _, text, facts = await commissioned(rig)
        # A known limit: under the wrong meaning, each zero is off by the sun. Nothing else is excused.
        excused = ("from -0.250 kW to +0.250 kW", "from +0.250 kW to -0.250 kW")
        rig.battery.violations[:] = [one for one in rig.battery.violations if one.detail not in excused]
    assert facts == Facts(reverts=not is_broken), text


async def test_a_sun_that_goes_and_stays_away_is_no_curtailment(tmp_path):
    async with open_rig(
        tmp_path, inverter="kostal-plenticore", solar_kw=lambda time_s: 2.0 * (time_s < 2)
    ) as rig:
        _, text, facts = await commissioned(rig)
    assert (facts.curtails, "could not tell: the sun came and went" in text) == (None, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({}, "gives no solar reading"), ({"solar_kw": lambda _: 0.2}, "less than 0.5 kW of sun")],
)
async def test_it_says_when_it_could_not_tell(tmp_path, options, cause):
    async with open_rig(tmp_path, load_kw=1.5, **options) as rig:
        outcome, text, facts = await commissioned(rig)
    assert (passed(outcome), facts, text.count(cause)) == (True, Facts(reverts=True), 2)


@pytest.mark.parametrize("meaning", ["battery", "ac"])
@pytest.mark.parametrize("soc_fraction", [0.0, 0.04, 0.99, 1.0])
async def test_a_battery_with_no_room_never_leaves_a_wrong_fact(tmp_path, soc_fraction, meaning):
    options = {"solar_kw": sun, "setpoint_means": meaning, "battery": BatterySpec(soc_fraction=soc_fraction)}
    for inverter in ("sma", "sunspec-704"):
        async with open_rig(tmp_path, load_kw=2.0, inverter=inverter, **options) as rig:
            with contextlib.suppress(RunError):
                await commissioned(rig)
            assert on_record(rig).setpoint_means in (None, meaning)
            assert not on_record(rig).curtails


@pytest.mark.parametrize("inverter", ["sma", "sunspec-704", "kostal-plenticore"])
@pytest.mark.parametrize(
    "fault",
    [Fault("disobey"), Fault("wrong_sign", "meter"), Fault("wrong_reading_sign"), Fault("frozen", "meter")],
)
async def test_the_sun_hides_no_other_fault(tmp_path, inverter, fault):
    async with open_rig(tmp_path, inverter=inverter, solar_kw=sun) as rig:
        rig.devices.inject(fault)
        with contextlib.suppress(RunError):
            assert not passed((await commissioned(rig))[0])
        assert on_record(rig).reverts is None


async def test_a_reversed_ac_setpoint_that_the_sun_hides_is_named_after_dark(tmp_path):
    async with open_rig(tmp_path, inverter="sma", solar_kw=lambda time_s: 2.0 * (time_s < 1000)) as rig:
        rig.devices.inject(Fault("wrong_sign"))
        assert "try again after dark" in (await commissioned(rig))[1]
        rig.clock.advance(1000)
        assert "invert_setpoint = true" in (await commissioned(rig))[1]


async def test_a_night_run_keeps_what_a_sunny_one_found(tmp_path):
    async with open_rig(tmp_path, load_kw=1.5, solar_kw=lambda time_s: 3.0 * (time_s < 1000)) as rig:
        found = (await commissioned(rig))[2]
        rig.clock.advance(1000)
        assert (
            (await commissioned(rig))[2] == found == Facts(reverts=True, setpoint_means="ac", curtails=False)
        )


@pytest.mark.parametrize("is_broken", [True, False])
async def test_clouds_neither_spoil_the_steps_nor_pass_for_a_watchdog(tmp_path, is_broken):
    def sky_kw(time_s):
        return 2.0 + math.sin(time_s / 20)

    async with open_rig(tmp_path, solar_kw=sky_kw, broken_revert_timer=is_broken) as rig:
        _, text, facts = await commissioned(rig)
    assert facts == Facts(reverts=not is_broken, setpoint_means="ac", curtails=False), text


async def warning_of(rig, **tables):
    """As the page has it. The log must agree."""
    with capture_logs() as logs:
        warning = home_state(await rig.start(**tables)).warnings["commissioning"]
    await rig.stop()
    assert [line["cause"] for line in logs if line["event"] == "commissioning is needed"] == [warning] * bool(
        warning
    )
    return warning or ""


async def test_a_doubtful_watchdog_is_warned_of_until_this_inverter_has_passed(tmp_path, capsys):
    async with open_rig(tmp_path, inverter="sma") as rig:
        assert "reported not to take the battery back" in await warning_of(rig)
        assert main(["check", "--config", str(rig.config_path)]) == 0
        assert "run sudo hems setup --commission-again" in capsys.readouterr().out
        rig.devices.inject(Fault("wrong_sign", "meter"))
        await commissioned(rig)
        assert await warning_of(rig)
        rig.devices.clear_faults()
        await commissioned(rig)
        assert not await warning_of(rig)
        assert not await warning_of(rig, inverter={"host": "localhost", "unit": rig.devices.inverter_unit})
        async with open_rig(tmp_path, inverter="sma") as other:
            assert "another profile or address" in await warning_of(other)


async def test_a_trusted_watchdog_is_warned_of_only_once_it_has_failed(tmp_path):
    async with open_rig(tmp_path, inverter="kostal-plenticore", broken_revert_timer=True) as rig:
        assert not await warning_of(rig)
        await commissioned(rig)
        assert "failed its test" in await warning_of(rig)


async def test_a_result_that_cannot_be_stored_is_an_error(tmp_path):
    (tmp_path / "state/inverter-facts.json.new").mkdir(parents=True)
    async with open_rig(tmp_path) as rig:
        with pytest.raises(RunError, match="cannot be stored"):
            await commissioned(rig)
        assert rig.battery.setpoint_kw is None
