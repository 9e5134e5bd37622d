"""`compensated`: predict what is known, correct the rest, and allow for the plant's lags."""

import numpy as np

from hil_controller.control.arrays import clamp, smoothing, through_zero
from hil_controller.control.decoys import Decoys
from hil_controller.control.forecast import LoadForecast
from hil_controller.control.information import InformationWindow
from hil_controller.control.lags import InverterResponse, MeterAlignment
from hil_controller.control.law import SLOW_METER_S, Floats, LawSettings, LawState, Observation
from hil_controller.control.memory import Checkpoints, Part
from hil_controller.control.privacy import REACH_KW, PrivacyDefences
from hil_controller.control.pulses import Pulses, makes_pulses
from hil_controller.control.ringing import RingDamper
from hil_controller.control.service import FleetService

# Meters refresh about this often. A faster loop would mistake its own moves for load.
DECISION_PERIOD_S = 1.0
_RING_S = 7.0
_RING_KW = 0.25
# A slow inverter is overdriven until it covers this much of a step in a tick. More would chase spikes.
_AIMED_RATE = 0.72
_MOST_LEAD = 1.5


class CompensatedLaw(Part):
    KEPT = ("load_kw", "expected_kw", "wanted_kw", "has_news", "ticks_held", "primed")

    def __init__(self, settings: LawSettings, homes: int) -> None:
        self._settings = settings
        self._ticks_per_decision = max(1, round(DECISION_PERIOD_S / settings.period_s))
        period_s = settings.period_s * self._ticks_per_decision
        hold_s = max(period_s, settings.write_interval_s)
        # An overdriven setpoint that stands for several ticks would overshoot.
        self._may_lead = hold_s == period_s
        self._load_rate = 1.0 if self._may_lead else smoothing(period_s, hold_s / 10.0)
        window = InformationWindow(homes, settings.window, settings.bins_low_kw, settings.bins_high_kw)
        self._alignment = MeterAlignment(homes, period_s, settings.meter_lag_s)
        self._response = InverterResponse(homes, period_s, settings.response_s)
        self._forecast = LoadForecast(homes, period_s)
        self._damper = RingDamper(homes, period_s, max(_RING_S, hold_s))
        self._service = FleetService(homes, period_s, hold_s, settings.max_service_kw)
        self._privacy = PrivacyDefences(window, period_s, hold_s)
        self._decoys = Decoys(homes, period_s) if settings.meter_interval_s < SLOW_METER_S else None
        self._pulses = Pulses(homes, period_s) if makes_pulses(settings) else None
        optional = {"decoys": self._decoys, "pulses": self._pulses}
        self.load_kw = np.zeros(homes)
        self.expected_kw = np.zeros(homes)  # the load that the setpoint answers
        self.wanted_kw = np.zeros(homes)
        self.has_news = np.zeros(homes, np.bool_)  # a broadcast since the last decision
        self.ticks_held = np.zeros(1, np.int64)
        self.primed = np.zeros(1, np.bool_)
        self._checkpoints = Checkpoints(
            settings,
            {
                "law": self,
                "window": window,
                "meter": self._alignment,
                "inverter": self._response,
                "forecast": self._forecast,
                "damper": self._damper,
                "service": self._service,
                "service.size": self._service.size,
                "service.damper": self._service.damper,
                "privacy": self._privacy,
            }
            | {name: part for name, part in optional.items() if part},
        )

    def step(self, observation: Observation) -> Floats:
        seen = observation
        self.has_news |= seen.broadcast_is_new
        self.ticks_held[0] += 1
        if not self.primed[0] or self.ticks_held[0] >= self._ticks_per_decision:
            self.wanted_kw = self._decide(seen)
            self.has_news[:], self.ticks_held[0], self.primed[0] = False, 0, True
        return through_zero(clamp(self.wanted_kw, seen.min_power_kw, seen.max_power_kw), seen.commanded_kw)

    def _decide(self, seen: Observation) -> Floats:
        settings, response = self._settings, self._response
        range_kw = seen.grid_range_kw or (settings.min_grid_kw, settings.max_grid_kw)
        self._estimate_load(seen)
        response.observe(seen.commanded_kw, seen.battery_kw)
        service_kw, service_change_kw = self._service.offset_kw(
            seen, self.has_news, response.delay_ticks, self._alignment.lag_ticks
        )
        served_kw = seen.schedule_kw + service_kw
        if self._decoys and self._decoys.are_wanted(seen):
            top_kw = self.load_kw + seen.max_power_kw - REACH_KW * np.sqrt(seen.privacy_weight)
            decoy_kw = self._decoys.offset_kw(seen, top_kw - served_kw)
            private_kw = decoy_kw + self._privacy.offset_kw(seen, self.load_kw, served_kw + decoy_kw)
        else:
            private_kw = self._privacy.offset_kw(seen, self.load_kw, served_kw)

        # Invert the inverter's lag, as far as the fit can be trusted: fully for the service, partly for load.
        trust = response.fit * response.fit * self._damper.gain * self._may_lead
        lead = trust * clamp(_AIMED_RATE / response.rate - 1.0, 0.0, _MOST_LEAD)
        service_kw = (
            service_kw + trust * (1.0 / np.maximum(response.rate, _AIMED_RATE) - 1.0) * service_change_kw
        )

        # Whatever is broadcast, the grid load stays in this band about the schedule.
        band_kw = np.maximum(settings.max_service_kw * seen.service_weight, np.abs(private_kw))
        grid_kw = seen.schedule_kw + np.array(
            (-band_kw, clamp(service_kw + private_kw, -band_kw, band_kw), band_kw)
        )
        grid_kw = clamp(grid_kw, *range_kw)
        least_kw, power_kw, most_kw = grid_kw - (self.expected_kw + response.bias_kw)
        # Overdriving may pass the band's edge only to bring the battery in from beyond the other edge.
        heading_kw = response.heading_kw
        overdrive_kw = lead * (clamp(heading_kw, least_kw, most_kw) - heading_kw)
        wanted_kw: Floats = clamp(power_kw + lead * (power_kw - heading_kw) - overdrive_kw, least_kw, most_kw)
        if self._pulses:
            room_kw = np.array(range_kw)[:, None] - grid_kw[1]
            pulse_kw = self._pulses.setpoint_kw(seen, self.load_kw, response.rate, self._damper.gain)
            # The inversion above has worked against the pulse under way.
            wanted_kw += clamp(pulse_kw + lead * self._pulses.heading_kw, *room_kw)
        return wanted_kw + overdrive_kw

    def _estimate_load(self, seen: Observation) -> None:
        self.load_kw = self._alignment.load_kw(seen.grid_kw, seen.battery_kw)
        # An echo of the battery cannot be much larger than its moves; a cycling appliance can.
        self._damper.observe(self.load_kw, _RING_KW, 1.1 * self._alignment.battery_range_kw)
        forecast_kw = self._forecast.next_kw(self.load_kw)
        if self.primed[0]:
            forecast_kw += (1.0 - self._load_rate * self._damper.gain) * (self.expected_kw - forecast_kw)
        self.expected_kw = forecast_kw

    def interrupt(self) -> None:
        self.primed[0] = False
        for part in (self._alignment, self._response, self._forecast, self._service, self._privacy):
            part.interrupt()
        if self._pulses:
            self._pulses.interrupt()

    def warning(self) -> str | None:
        if self._damper.is_ringing[0]:
            return (
                "The battery keeps swinging back and forth, so its gain is lowered. The cause is a meter "
                "with an uneven delay, a wrong control.meter_lag_s, or a rapidly cycling appliance."
            ) + " privacy.decoy_pulses makes the first two worse." * bool(self._pulses)
        if self._service.damper.is_ringing[0]:
            return "The fleet's error keeps swinging back and forth, so this home corrects it more gently."
        return None

    def state(self) -> LawState:
        return self._checkpoints.save()

    def restore(self, state: LawState) -> None:
        self._checkpoints.load(state)
