"""`compensated`: predict what is known, correct the rest, and allow for the plant's lags."""

import numpy as np

from hil_controller.control.arrays import clamp, smoothing, through_zero
from hil_controller.control.lags import InverterResponse, MeterAlignment
from hil_controller.control.law import Floats, LawSettings, LawState, Observation
from hil_controller.control.memory import Checkpoints, Part
from hil_controller.control.service import FleetService


class CompensatedLaw(Part):
    KEPT = ("load_kw", "mask_goal", "mask")

    def __init__(self, settings: LawSettings, homes: int) -> None:
        self._settings = settings
        period_s = settings.period_s
        self._alignment = MeterAlignment(homes, period_s, settings.meter_lag_s)
        self._response = InverterResponse(homes, period_s, settings.response_s)
        self._service = FleetService(homes, period_s, settings.write_interval_s, settings.max_service_kw)
        self.load_kw, self.mask_goal, self.mask = np.zeros((3, homes))
        self._checkpoints = Checkpoints(
            settings,
            {"law": self, "meter": self._alignment, "inverter": self._response, "service": self._service},
        )

    def step(self, observation: Observation) -> Floats:
        seen, settings = observation, self._settings
        self.load_kw = self._alignment.load_kw(seen.grid_kw, seen.battery_kw)
        self._response.observe(seen.commanded_kw, seen.battery_kw)
        service_kw = self._service.offset_kw(
            seen, seen.broadcast_is_new.astype(float), self._response.delay_ticks
        )
        redraw = seen.mask_uniform < smoothing(settings.period_s, 60.0)
        self.mask_goal = np.where(redraw, seen.mask_normal, self.mask_goal)
        self.mask = self.mask + smoothing(settings.period_s, 10.0) * (self.mask_goal - self.mask)
        mask_kw = 0.025 * np.sqrt(seen.privacy_weight) * self.mask
        limit_kw = np.maximum(settings.max_service_kw, np.abs(mask_kw))
        grid_kw = seen.schedule_kw + clamp(service_kw + mask_kw, -limit_kw, limit_kw)
        power_kw = clamp(grid_kw, settings.min_grid_kw, settings.max_grid_kw) - self.load_kw
        return through_zero(clamp(power_kw, seen.min_power_kw, seen.max_power_kw), seen.commanded_kw)

    def interrupt(self) -> None:
        self._alignment.interrupt()
        self._response.interrupt()
        self._service.interrupt()

    def warning(self) -> str | None:
        return None

    def state(self) -> LawState:
        return self._checkpoints.save()

    def restore(self, state: LawState) -> None:
        self._checkpoints.load(state)
