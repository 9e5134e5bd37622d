"""Run a scenario tick by tick; and the two yardsticks to set beside the result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hil_controller.control import make_law
from hil_controller.control.arrays import smoothing
from hil_controller.control.law import Floats, Observation
from hil_controller.control.limits import power_window_kw, service_weight
from hil_controller.lab.fleet.plants import PLANTS, Plant, stored_kw
from hil_controller.lab.fleet.scenario import FleetRun, Scenario, flat_schedule_kw

BROADCAST_TTL_TICKS = 3


def run_fleet(
    scenario: Scenario,
    *,
    progress: Callable[[int, int], None] | None = None,
    controller: Callable[[Observation], Floats] | None = None,
) -> FleetRun:
    """`progress` gets (ticks done, ticks). `controller` stands in for the law's step, from tick 1 on."""
    homes, ticks = scenario.homes, len(scenario.signal)
    period_s, battery = scenario.law.period_s, scenario.battery
    law = make_law(scenario.law, homes)
    step = controller or law.step
    hears, start_kwh = _troubles(scenario)
    plant = Plant(scenario.plant, battery, start_kwh, period_s, scenario.random("plant"))
    mask, weights, requests_kw = scenario.random("mask"), scenario.privacy_weights(), scenario.request_kw
    fleet_size = np.full(homes, float(scenario.reported_homes or homes))
    planner = scenario.schedule if callable(scenario.schedule) else None
    schedules_kw = _schedules_kw(scenario)
    setpoints_kw, powers_kw, energies_kwh = np.zeros((3, homes, ticks))
    setpoint_kw, error_kw, request_kw = np.zeros((3, homes))
    heard_at = np.full(homes, -np.inf)

    for tick in range(ticks):
        if planner is not None:
            # Before the first reading the planner is shown no load, rather than one from the future.
            schedules_kw[:, tick] = planner(tick, plant.grid_kw - plant.battery_kw, plant.energy_kwh)
        if tick > 0:
            schedule_kw = schedules_kw[:, tick].copy()
            is_new = hears & plant.deliveries()
            error_kw = np.where(is_new, plant.grid_kw.sum() - schedule_kw.sum() - requests_kw[tick], error_kw)
            request_kw = np.where(is_new, requests_kw[tick], request_kw)
            heard_at[is_new] = tick
            grid_kw, battery_kw = plant.readings_kw()
            min_power_kw, max_power_kw = power_window_kw(battery, plant.energy_kwh)
            setpoint_kw = step(
                Observation(
                    grid_kw=grid_kw,
                    battery_kw=battery_kw,
                    commanded_kw=setpoint_kw,
                    min_power_kw=min_power_kw,
                    max_power_kw=max_power_kw,
                    schedule_kw=schedule_kw,
                    privacy_weight=weights,
                    error_kw=error_kw,
                    request_kw=request_kw,
                    fleet_size=fleet_size,
                    broadcast_is_new=is_new,
                    service_weight=service_weight((tick - BROADCAST_TTL_TICKS - heard_at) * period_s),
                    mask_uniform=mask.random(homes),
                    mask_normal=mask.standard_normal(homes),
                )
            )
        plant.advance(setpoint_kw, scenario.load_kw[:, tick])
        setpoints_kw[:, tick], powers_kw[:, tick] = setpoint_kw, plant.battery_kw
        energies_kwh[:, tick] = plant.energy_kwh
        if progress is not None:
            progress(tick + 1, ticks)
    return FleetRun(
        scenario=scenario,
        schedule_kw=schedules_kw,
        setpoint_kw=setpoints_kw,
        battery_kw=powers_kw,
        energy_kwh=energies_kwh,
        warning=law.warning(),
    )


def _schedules_kw(scenario: Scenario) -> Floats:
    if callable(scenario.schedule):
        return np.zeros(scenario.load_kw.shape)
    given_kw = flat_schedule_kw(scenario.load_kw) if scenario.schedule is None else scenario.schedule
    return np.broadcast_to(given_kw.reshape(scenario.homes, -1), scenario.load_kw.shape)


def _troubles(scenario: Scenario) -> tuple[NDArray[np.bool_], Floats]:
    """Which homes hear the broadcast, and the energy that each starts with."""
    battery, homes = scenario.battery, scenario.homes
    rank = scenario.random("trouble").permutation(homes)
    full, empty, deaf = (
        round(share * homes) for share in (scenario.full_share, scenario.empty_share, scenario.deaf_share)
    )
    start_kwh = np.full(homes, (battery.min_energy_kwh + battery.max_energy_kwh) / 2.0)
    start_kwh[rank < full + empty] = battery.min_energy_kwh
    start_kwh[rank < full] = battery.max_energy_kwh
    return rank < homes - deaf, start_kwh


def unlimited_reference(run: FleetRun) -> FleetRun:
    """An unlimited battery on the same inverter, with no zero rule, told schedule + request / N - x[t-1]."""
    # Here, since it takes a third of a second to load.
    from scipy.signal import lfilter

    scenario, traits = run.scenario, PLANTS[run.scenario.plant]
    setpoint_kw = run.schedule_kw + scenario.request_kw / scenario.homes
    setpoint_kw[:, 1:] -= scenario.load_kw[:, :-1]
    setpoint_kw[:, 0] = 0.0
    rate = smoothing(scenario.law.period_s, traits.lag_s)
    battery_kw = lfilter([0.0, rate] if traits.is_delayed else [rate], [1.0, rate - 1.0], setpoint_kw)
    energy_kwh = stored_kw(battery_kw, scenario.battery.efficiency).cumsum(axis=1)
    energy_kwh *= scenario.law.period_s / 3600.0
    energy_kwh += run.energy_kwh[:, :1]
    return replace(run, setpoint_kw=setpoint_kw, battery_kw=battery_kw, energy_kwh=energy_kwh, warning=None)


def without_battery(run: FleetRun) -> FleetRun:
    idle_kw = np.broadcast_to(0.0, run.battery_kw.shape)
    energy_kwh = np.broadcast_to(run.energy_kwh[:, :1], idle_kw.shape)
    return replace(run, setpoint_kw=idle_kw, battery_kw=idle_kw, energy_kwh=energy_kwh, warning=None)
