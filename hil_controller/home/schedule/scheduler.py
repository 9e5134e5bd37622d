"""The daemon's shell around whichever schedule applies: fixed, from a file, planned, or the fallback."""

import asyncio
import math
import time

import numpy as np
import structlog
from msgspec import structs

from hil_controller.common.clock import Clock
from hil_controller.common.errors import RunError
from hil_controller.common.store import StateStore
from hil_controller.home.config import HomeConfig
from hil_controller.home.records import ScheduleSource
from hil_controller.home.schedule.inputs import ScheduleFiles, planning_site, read_seed, seed_file
from hil_controller.home.schedule.state import ScheduleState
from hil_controller.planning.follower import Follower, pose_problem
from hil_controller.planning.problem import HORIZON, Plan, Premises, half_hour_start_s, horizon_edges_s
from hil_controller.planning.process import plan_in_child

POLL_S = 1.0
FILE_CHECK_S = 10.0
REPLAN_PAUSE_S = 10.0
RETRY_PAUSE_S = 300.0
LIMITS_PAUSE_S = 300.0  # between plans that only a learnt limit calls for
MATERIAL_SHARE = 0.1  # of the rating

log = structlog.get_logger()


def check_schedule_files(config: HomeConfig) -> None:
    """Raises InputError for a schedule, price or seed file that cannot be used."""
    ScheduleFiles(config)
    if file := seed_file(config):
        read_seed(file, time.time())


class Scheduler:
    """Making one blocks, and raises InputError for a bad file. Then only `run` and `close` do I/O."""

    def __init__(self, config: HomeConfig, store: StateStore, clock: Clock) -> None:
        self._config, self._clock = config, clock
        self._fixed_kw = config.schedule.fixed_kw if config.schedule else None
        self._plans = config.schedule is None and config.planner.enabled
        self._files = ScheduleFiles(config)
        self._state = ScheduleState(config, store, clock.wall_s())
        if self._state.seed_notes:
            log.info("about planner.history_file", notes=self._state.seed_notes)
        self._follower = Follower(
            planning_site(config), self._state.history, self._state.plan if self._plans else None
        )
        self._privacy_weight = config.control.privacy_weight
        self._planned_for: object = None
        self._planned_site = self._follower.site
        self._may_plan_s = self._may_plan_for_limits_s = -math.inf
        self._file_problem = self._files.problem(clock.wall_s())
        self._planner_problem: str | None = None

    @property
    def plan(self) -> Plan | None:
        """The plan in force."""
        plan = self._follower.plan
        return plan if plan and plan.remaining(self._clock.wall_s()) else None

    @property
    def problem(self) -> str | None:
        """A sentence with no readings, or None while all is well."""
        return self._planner_problem or self._file_problem

    def prices_at(self, wall_s: float) -> tuple[float, float]:
        """Import and export, per kWh."""
        return self._files.tariff.at(wall_s)

    def observe(
        self,
        wall_s: float,
        load_kw: float | None,
        energy_kwh: float | None,
        privacy_weight: float,
        grid_kw: float | None = None,
    ) -> None:
        self._privacy_weight = privacy_weight
        self._follower.observe(wall_s, load_kw, energy_kwh, grid_kw)

    def learnt_limits(self, charge_kw: float | None, discharge_kw: float | None) -> None:
        """The most that the battery has been found to manage, each at least 0. None: its rating."""
        self._follower.site = structs.replace(
            self._follower.site, charge_limit_kw=charge_kw, discharge_limit_kw=discharge_kw
        )

    def target(
        self, wall_s: float, load_kw: float | None, energy_kwh: float | None
    ) -> tuple[float | None, ScheduleSource]:
        """The grid load to follow. An owner's own schedule is never steered."""
        if self._fixed_kw is not None:
            return self._fixed_kw, "fixed"
        if self._files.schedule and (grid_kw := self._files.schedule.series.at(wall_s)) is not None:
            return grid_kw, "file"
        grid_kw = self._follower.target_kw(wall_s, load_kw, energy_kwh)
        return grid_kw, "plan" if self._follower.follows_plan else "fallback"

    def half_hours(self, wall_s: float) -> tuple[float, list[float]] | None:
        """The start of the current half-hour, and the scheduled grid load from then on."""
        start_s, level_kw = half_hour_start_s(wall_s), self._follower.level_kw
        if self._fixed_kw is not None:
            return start_s, [self._fixed_kw] * HORIZON
        if self._files.schedule:
            means_kw = self._files.schedule.series.means(horizon_edges_s(wall_s))
            if known := int(np.append(np.isnan(means_kw), True).argmax()):
                return start_s, means_kw[:known].tolist()
        if planned := self._follower.scheduled_kw(wall_s):
            return start_s, planned
        return None if level_kw is None else (start_s, [level_kw] * HORIZON)

    async def run(self) -> None:
        check_files_s, logged = -math.inf, None
        while True:
            if self._files.watched and self._clock.monotonic_s() >= check_files_s:
                await asyncio.to_thread(self._files.refresh)
                self._file_problem = self._files.problem(self._clock.wall_s())
                check_files_s = self._clock.monotonic_s() + FILE_CHECK_S
            await self._plan_if_due()
            await self._state.save(self._follower.plan, self._clock.monotonic_s())
            if self.problem != logged:
                if logged := self.problem:
                    log.warning("schedule in trouble", cause=logged)
                else:
                    log.info("schedule in order again")
            await self._clock.sleep(POLL_S)

    async def close(self) -> None:
        await self._state.save(self._follower.plan)

    async def _plan_if_due(self) -> None:
        """A plan is due each half-hour, and when the privacy weight, a price file or a limit changes."""
        follower, wall_s, tariff = self._follower, self._clock.wall_s(), self._files.tariff
        wanted = half_hour_start_s(wall_s), self._privacy_weight, tariff
        if not self._plans or follower.energy_kwh is None:
            return
        site, now_s = follower.site, self._clock.monotonic_s()
        if now_s < self._may_plan_s:
            return
        if wanted == self._planned_for:
            if now_s < self._may_plan_for_limits_s or not _limits_differ(site, self._planned_site):
                return
            self._may_plan_for_limits_s = now_s + LIMITS_PAUSE_S
        problem = await asyncio.to_thread(
            pose_problem,
            site,
            tariff,
            follower.history.half_hours,
            wall_s=wall_s,
            zone=self._config.planner.zone,
            energy_kwh=follower.energy_kwh,
            privacy_weight=self._privacy_weight,
            recent_load_kw=follower.recent_load_kw,
            current_grid_kw=follower.level_kw if follower.follows_plan else None,
        )
        try:
            follower.adopt(await plan_in_child(problem, self._config.planner.time_limit_s))
        except RunError as error:
            instead = "the last plan" if self.plan else "a slow average of the load"
            self._planner_problem, self._planned_for = f"{error}; following {instead}", None
            self._may_plan_s = self._clock.monotonic_s() + RETRY_PAUSE_S
        else:
            self._planner_problem, self._planned_for, self._planned_site = None, wanted, site
            self._may_plan_s = self._clock.monotonic_s() + REPLAN_PAUSE_S


def _limits_differ(site: Premises, planned: Premises) -> bool:
    return any(
        abs(now_kw - then_kw) > MATERIAL_SHARE * site.max_power_kw or (now_kw == 0) != (then_kw == 0)
        for now_kw, then_kw in zip(site.powers_kw, planned.powers_kw, strict=True)
    )
