"""A real Home Assistant, mosquitto, daemon and simulated hybrid, in real time: `make test-home-assistant`.

The file's name keeps it out of `make test`.
"""

import asyncio
import contextlib
import json
import re
import sys
import time

import aiohttp
import pytest
import pytest_asyncio
from pytest import approx

from hil_controller.lab.broker import LOOPBACK, MosquittoBroker, free_port
from hil_controller.lab.processes import start_child, stop_child
from sim_devices import BatterySpec, Fault, SimulatedHome
from tests.home_assistant.assistant import Assistant
from tests.support.broadcasts import GROUP, PUBLIC_KEY, TOPIC, broadcast
from tests.support.brokers import connected, running
from tests.support.rig import write_config

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.timeout(300)]

# Every figure differs, so that no entity can pass with another's value.
USE_KW, SOLAR_KW, SCHEDULE_KW, REQUEST_KW = 0.8, 3.0, -0.7, 0.4
SETTLED = {
    "use_kw": 0.8,
    "solar_kw": 3.0,
    "load_kw": -2.2,
    "schedule_kw": -0.7,
    "grid_kw": -0.3,
    "battery_kw": 1.9,
}
LIMITS = {"import_limit_kw": 7.0, "export_limit_kw": 4.5, "charging_limit_kw": 1.2}
TOTALS = ("import_kwh", "export_kwh", "charged_kwh", "discharged_kwh", "solar_kwh")
COSTS = ("expected_cost", "cost_in_own_mode", "cost_without_battery", "privacy_cost")
LEAKS = ("mi_bits", "mi_without_battery_bits")
ABOUT_ITS_INSTALLATION = re.compile("Skipping pip installation|zlib_ng and isal are not available")
KINDS = {  # domain, unit, device class, state class
    **dict.fromkeys((*SETTLED, *LIMITS), ("sensor", "kW", "power", "measurement")),
    **dict.fromkeys(TOTALS, ("sensor", "kWh", "energy", "total_increasing")),
    **dict.fromkeys((*COSTS, "gain_over_own_mode"), ("sensor", "CHF", None, "measurement")),
    **dict.fromkeys(LEAKS, ("sensor", "bit", None, "measurement")),
    **dict.fromkeys(("problem", "limit_exceeded"), ("binary_sensor", None, "problem", None)),
    "soc_percent": ("sensor", "%", "battery", "measurement"),
    "sentence": ("sensor", None, None, None),
    "reason": ("sensor", None, "enum", None),
    "missed_deadlines": ("sensor", None, None, "total_increasing"),
    "limited": ("binary_sensor", None, None, None),
    "paused": ("switch", None, None, None),
    "opt_out_h": ("number", "h", None, None),
    "privacy_weight": ("number", None, None, None),
}


def near(**figures):
    return {key: approx(figure, abs=0.05) for key, figure in figures.items()}


async def until(read, wanted, within_s=40):
    """Waits until what `read` gives holds `wanted`, and returns all of it."""
    deadline_s = time.monotonic() + within_s
    while True:
        whole = await read()
        seen = {key: whole.get(key) for key in wanted}
        if seen == wanted or time.monotonic() > deadline_s:
            assert seen == wanted
            return whole
        await asyncio.sleep(0.2)


class Household:
    def __init__(self, folder, broker, fleet_broker, assistant):
        self.folder, self.assistant, self.solar_kw = folder, assistant, SOLAR_KW
        self.devices = SimulatedHome(
            load_kw=lambda _: USE_KW, solar_kw=lambda _: self.solar_kw, battery=BatterySpec(soc_fraction=0.4)
        )
        self.broker, self._fleet_broker = broker, fleet_broker
        self._address = f"{LOOPBACK}:{free_port()}"
        self.daemon = self._options = None

    async def run_daemon(self, interval_s=1, plans=False):
        """Keeps one that already runs with these options."""
        if self.daemon and self.daemon.returncode is None and self._options == (interval_s, plans):
            return
        await self.stop_daemon()
        self._options = (interval_s, plans)
        config = write_config(
            self.folder,
            self.devices,
            control={"deadline_s": 1.0},
            schedule=None if plans else {"fixed_kw": SCHEDULE_KW},
            planner={"history_file": self._history()} if plans else None,
            tariff={"import_price": 0.3, "export_price": 0.08, "currency": "CHF"},
            web={"enabled": True, "listen": self._address},
            operator={},
            aggregator={
                "host": LOOPBACK,
                "port": self._fleet_broker.port,
                "group": GROUP,
                "public_key": PUBLIC_KEY,
            },
            home_assistant={"host": LOOPBACK, "port": self.broker.port, "interval_s": interval_s},
        )
        command = [sys.executable, "-m", "hil_controller", "run", "--config", str(config)]
        self.daemon = await start_child(command, self.folder / "daemon.log")

    def _history(self):
        now_s = int(time.time()) // 3600 * 3600
        hours = (time.gmtime(now_s - 3600 * ago) for ago in range(14 * 24, 0, -1))
        rows = (f"{time.strftime('%Y-%m-%dT%H:%MZ', t)},{-2 if 9 < t.tm_hour < 15 else 0.8}\n" for t in hours)
        (self.folder / "history.csv").write_text("time,power_kw\n" + "".join(rows))
        return "history.csv"

    async def stop_daemon(self):
        if self.daemon is not None:
            await stop_child(self.daemon, grace_s=15)

    async def api(self, route, body=None):
        method, url = "POST" if body else "GET", f"http://{self._address}/api/v1/{route}"
        async with aiohttp.request(method, url, json=body, raise_for_status=True) as response:
            return await response.json()

    async def controls(self):
        return (await self.api("state"))["controls"]

    async def plant(self):
        battery = self.devices.battery
        return {"controlled": battery.setpoint_kw is not None, "battery_kw": battery.power_kw}

    async def shows(self, within_s=40, **wanted):
        return await until(self.assistant.values, wanted, within_s)

    async def keep_requesting(self):
        """An aggregator of this one home."""
        async with connected(self._fleet_broker) as client:
            for seq in range(100_000):
                error_kw = self.devices.grid_kw() - SCHEDULE_KW - REQUEST_KW
                message = broadcast(time.time(), seq, homes=1, request_kw=REQUEST_KW, error_kw=error_kw)
                await client.publish(TOPIC, message)
                await asyncio.sleep(0.5)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def household(tmp_path_factory):
    async with contextlib.AsyncExitStack() as stack:
        broker, fleet_broker = [await stack.enter_async_context(MosquittoBroker()) for _ in range(2)]
        assistant = Assistant(tmp_path_factory.mktemp("assistant"), broker)
        household = Household(tmp_path_factory.mktemp("home"), broker, fleet_broker, assistant)
        await stack.enter_async_context(household.devices)
        stack.push_async_callback(assistant.stop)
        stack.push_async_callback(household.stop_daemon)
        await stack.enter_async_context(running(household.keep_requesting()))
        await household.run_daemon()
        await assistant.start()
        yield household


@pytest_asyncio.fixture(loop_scope="module")
async def home(household):
    """In control, and settled."""
    await household.run_daemon()
    await household.shows(**near(**SETTLED), reason="following")
    yield household
    household.devices.clear_faults()
    household.solar_kw = SOLAR_KW
    if household.daemon.returncode is None:
        await household.api("controls", {"paused": False, "opt_out_h": 0, "privacy_weight": None})
        await household.api("limits", dict.fromkeys(LIMITS))


async def test_every_announced_entity_appears_with_its_value_unit_and_class(home):
    async with connected(home.broker, "homeassistant/+/+/+/config") as listener:
        registered, entities = await home.assistant.registered(), await home.assistant.entities()
        values = await home.shows(problem="off", paused="off", opt_out_h=0, privacy_weight=0)
    assert {message.topic.value.split("/")[3] for message in listener.heard} == set(registered) == set(KINDS)
    assert len({entry["device_id"] for entry in registered.values()}) == 1
    assert {key: kind_of(entity) for key, entity in entities.items()} == {
        key: kind for key, kind in KINDS.items() if key not in LEAKS
    }
    assert values["soc_percent"] == approx(100 * home.devices.battery.soc_fraction, abs=0.5)

    async def opening():
        return {"words": " ".join((await home.assistant.values())["sentence"].split()[:4])}

    # After a start the power passes through its level before it stays there.
    await until(opening, {"words": f"Charging at {SETTLED['battery_kw']:.2f} kW"})
    await home.shows(missed_deadlines=(await home.api("state"))["timing"]["missed_deadlines"])


def kind_of(entity):
    keys = ("unit_of_measurement", "device_class", "state_class")
    return (entity["entity_id"].partition(".")[0], *map(entity["attributes"].get, keys))


async def test_the_operators_limits_are_shown_and_no_limit_is_not_zero(home):
    await home.shows(**dict.fromkeys(LIMITS, "unknown"), limited="off", limit_exceeded="off")
    await home.api("limits", LIMITS)
    await home.shows(**LIMITS, **near(battery_kw=1.2), limited="on", limit_exceeded="off")
    await home.api("limits", {"export_limit_kw": 0})  # which a battery that may not charge more cannot hold
    await home.shows(export_limit_kw=0, limit_exceeded="on")


async def test_a_missing_reading_is_unknown(home):
    await home.shows(**dict.fromkeys((*COSTS, "gain_over_own_mode"), "unknown"))  # there is no plan
    home.devices.inject(Fault("drop", "meter"))
    await home.shows(grid_kw="unknown", load_kw="unknown", use_kw="unknown", solar_kw=SOLAR_KW, problem="on")
    home.devices.inject(Fault("drop", "inverter"))
    await home.shows(battery_kw="unknown", solar_kw="unknown", soc_percent="unknown")


async def test_an_opt_out_takes_the_battery_out_of_grid_service(home):
    await home.assistant.operate("opt_out_h", "set_value", value=2)
    await home.shows(opt_out_h=2)
    assert (await home.controls())["opt_out_until_s"] == approx(time.time() + 7200, abs=60)
    await until(home.plant, near(battery_kw=SETTLED["battery_kw"] - REQUEST_KW))
    await home.assistant.operate("opt_out_h", "set_value", value=0)
    await until(home.plant, near(battery_kw=SETTLED["battery_kw"]))


async def test_the_energy_dashboard_takes_our_sensors(home):
    assistant = home.assistant
    ids = {key: entry["entity_id"] for key, entry in (await assistant.registered()).items()}
    unpriced = {"entity_energy_price": None, "number_energy_price": None}
    grid = {
        "flow_from": [{"stat_energy_from": ids["import_kwh"], "stat_cost": None, **unpriced}],
        "flow_to": [{"stat_energy_to": ids["export_kwh"], "stat_compensation": None, **unpriced}],
        "cost_adjustment_day": 0,
    }
    sources = [
        {"type": "grid", **grid},
        {"type": "solar", "stat_energy_from": ids["solar_kwh"]},
        {"type": "battery", "stat_energy_from": ids["discharged_kwh"], "stat_energy_to": ids["charged_kwh"]},
    ]
    await assistant.ask("energy/save_prefs", energy_sources=sources)
    await assistant.ask("call_service", domain="test", service="compile_statistics")
    assert await assistant.ask("energy/validate") == {
        "energy_sources": [[], [], []],
        "device_consumption": [],
    }
    assert await assistant.ask("recorder/validate_statistics") == {}
    listed = await assistant.ask("recorder/list_statistic_ids", statistic_type="sum")
    units = {entry["statistic_id"]: entry["statistics_unit_of_measurement"] for entry in listed}
    assert [units[ids[key]] for key in TOTALS] == ["kWh"] * 5

    async def as_stored():
        stored = json.loads((home.folder / "state/energy-totals.json").read_text())["value"]
        shown = await assistant.values()
        return {key: shown[key] == round(stored[key], 4) for key in TOTALS}

    await until(as_stored, dict.fromkeys(TOTALS, True))
    values = await assistant.values()
    assert 0 < values["charged_kwh"] < values["solar_kwh"] < SOLAR_KW * home.devices.elapsed_s() / 3600


async def test_entities_are_unavailable_while_the_daemon_is_dead_and_totals_do_not_fall(home):
    before = await home.assistant.values()
    home.daemon.kill()
    await home.shows(10, **dict.fromkeys(before, "unavailable"))
    home.solar_kw = 2.5
    async with home.assistant.watching("solar_kw") as next_value:
        await home.run_daemon()
        assert await next_value() in (2.5, "unknown")  # and not the reading from before
    after = await home.shows(**near(solar_kw=2.5, use_kw=USE_KW))
    assert "unavailable" not in after.values()
    assert [key for key in TOTALS if after[key] < before[key]] == []


async def test_a_privacy_weight_moves_the_battery_off_its_steady_power(home):
    await home.assistant.operate("privacy_weight", "set_value", value=42.5)
    await home.shows(privacy_weight=42.5)
    await until(home.controls, {"privacy_weight": 42.5})

    async def masking():
        return {"masks": abs(home.devices.battery.power_kw - SETTLED["battery_kw"]) > 0.2}

    await until(masking, {"masks": True})


async def test_a_pause_hands_back_and_shows_without_waiting_for_the_interval(home):
    await home.stop_daemon()
    await home.shows(paused="unavailable")
    await home.run_daemon(interval_s=600)
    await home.shows(paused="off", solar_kw=SOLAR_KW)
    await until(home.plant, {"controlled": True})
    await asyncio.sleep(2)  # past the states that follow an announcement

    await home.assistant.operate("paused", "turn_on")
    await until(home.plant, {"controlled": False})
    assert "you paused control" in (await home.shows(10, paused="on", reason="paused"))["sentence"]
    await home.assistant.operate("paused", "turn_off")
    await until(home.plant, {"controlled": True})
    await home.shows(10, paused="off", reason="following")
    await home.api("controls", {"paused": True})  # as the page does
    await home.shows(10, paused="on", reason="paused")


async def test_entities_survive_a_restart_of_home_assistant_without_waiting_for_the_interval(household):
    assistant = household.assistant
    await household.run_daemon(interval_s=600)
    await household.shows(solar_kw=SOLAR_KW)
    before = await assistant.registered()
    for key in LEAKS:  # which the restart then loads
        await assistant.ask(
            "config/entity_registry/update", entity_id=before[key]["entity_id"], disabled_by=None
        )
    await assistant.stop()
    async with connected(household.broker, "hems/home/home/state") as listener:
        await assistant.start()
        values = await household.shows(**near(use_kw=USE_KW, solar_kw=SOLAR_KW), paused="off")
        sent = json.loads(listener.heard[-1].payload)
    await household.shows(**{key: "unknown" if sent[key] is None else sent[key] for key in LEAKS})
    assert "unavailable" not in values.values()
    entities = await assistant.entities()
    assert {key: kind_of(entity) for key, entity in entities.items()} == KINDS
    assert [key for key in KINDS if entities[key]["entity_id"] != before[key]["entity_id"]] == []


async def test_the_costs_are_those_of_the_plan(household):
    async def planned():
        return {"known": isinstance((await household.assistant.values()).get("expected_cost"), float)}

    await household.run_daemon(plans=True)
    await until(planned, {"known": True}, within_s=120)
    plan = await household.api("plan")
    gain = approx(plan["cost_in_own_mode"] - plan["expected_cost"], abs=0.002)
    await household.shows(**{key: plan[key] for key in COSTS}, gain_over_own_mode=gain)


async def test_home_assistant_logged_no_warning_of_ours_and_reached_only_loopback(household):
    """Last, so that it covers the others."""
    complaints = re.findall(".*(?:WARNING|ERROR|CRITICAL).*", household.assistant.log.read_text())
    assert [line for line in complaints if not ABOUT_ITS_INSTALLATION.search(line)] == []
    assert set((household.assistant.folder / "hosts").read_text().split()) == {LOOPBACK}
