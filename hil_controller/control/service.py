"""The grid service: a share of the request, and a correction for what the fleet fails to deliver."""

import numpy as np
from numpy.typing import NDArray

from hil_controller.control.arrays import Indices, clamp, nearest_zero, smoothing
from hil_controller.control.law import Floats, Observation
from hil_controller.control.memory import Part
from hil_controller.control.ringing import RingDamper

_DEPTH = 12  # broadcasts remembered
_HUGE_KW = 1e6  # a home's part of any broadcast is cut to this, which keeps the arithmetic finite
# The forecast of the fleet's excess, as weights on distances from its running level.
_NEWEST = 0.35
_ECHO = -0.11  # on the two errors that the homes' own answers are cancelling right now
_LASTING = 0.6  # on what every recent error agrees about
_LASTING_SIGN = 0.2  # likewise, measured from zero: cover is dropped sooner than it is given
_LEVEL_S = 12.0
_KEPT_SHARE = 0.99  # the rest leaks away, so that homes that joined at different times come to agree
_RING_S = 30.0
_RING_KW = 0.05  # a home
_APPLIANCE_KW = 10.0  # a swing of the whole fleet that one appliance could explain

_SIZE_MEMORY_S = 3600.0
_SIZE_HIGH_PASS_S = 15.0
_SIZE_DOUBT = 40.0  # about 1.5 standard errors, given how slowly the terms of the fit change
_MOST_SIZE_FACTOR = 3.0


class EffectiveSize(Part):
    """How many homes answer for each one that the aggregator reports.

    The request owes nothing to the loads, so it is the instrument in a fit of the fleet's move to our own.
    """

    KEPT = ("means_kw", "sums")

    def __init__(self, homes: int, period_s: float) -> None:
        self._high_pass = smoothing(period_s, max(_SIZE_HIGH_PASS_S, 4.0 * period_s))
        self._forgetting = smoothing(period_s, _SIZE_MEMORY_S)
        self.means_kw = np.zeros((3, homes))
        self.sums = np.zeros((3, homes))
        self.rebuild()

    def rebuild(self) -> None:
        own, surplus, scatter = self.sums
        trust = np.maximum(1.0 - _SIZE_DOUBT * scatter / (surplus * surplus + 1e-12), 0.0)
        factor = 1.0 + trust * surplus / np.maximum(own, 0.1)
        self.factor = clamp(factor, 1.0 / _MOST_SIZE_FACTOR, _MOST_SIZE_FACTOR)

    def observe(self, share_kw: Floats, own_kw: Floats, excess_kw: Floats, is_new: NDArray[np.bool_]) -> None:
        surplus_kw = self.factor * (excess_kw + own_kw) - own_kw
        moves_kw = (np.array((share_kw, own_kw, surplus_kw)) - self.means_kw) * is_new
        self.means_kw += self._high_pass * moves_kw
        own, surplus = moves_kw[0] * moves_kw[1:]
        self.sums += np.array((own, surplus, surplus * surplus)) - self._forgetting * self.sums
        self.rebuild()


class FleetService(Part):
    """Every home hears the same error and knows what it has itself done about it.

    So each can work out the fleet's excess, the error that there would be with no correction, and forecast
    that. Nothing is integrated, and so nothing winds up.
    """

    KEPT = ("given_kw", "heard_kw", "level_kw")

    def __init__(self, homes: int, period_s: float, hold_s: float, max_service_kw: float) -> None:
        self._limit_kw = max_service_kw
        self._pace = period_s / hold_s
        self._level_rate = smoothing(period_s, max(_LEVEL_S, 4.0 * period_s))
        self._homes = np.arange(homes)
        self._ages = np.arange(_DEPTH)[:, None]
        self.size = EffectiveSize(homes, period_s)
        self.damper = RingDamper(homes, period_s, max(_RING_S, 4.0 * hold_s))
        self.given_kw = np.zeros((_DEPTH + 1, 2, homes))  # by tick, newest first: share, correction
        self.heard_kw = np.zeros((_DEPTH, 2, homes))  # by broadcast: share, excess
        self.level_kw = np.zeros(homes)

    def interrupt(self) -> None:
        self.given_kw[:] = self.heard_kw[:] = self.level_kw[:] = 0.0

    def offset_kw(
        self, seen: Observation, is_new: NDArray[np.bool_], delay_ticks: Indices, lag_ticks: Floats
    ) -> tuple[Floats, Floats]:
        """The grid load to add to the schedule, and its change since the last step."""
        weight, limit_kw, given_kw, heard_kw = (
            seen.service_weight,
            self._limit_kw,
            self.given_kw,
            self.heard_kw,
        )
        listening = np.count_nonzero(weight)
        if listening < len(weight):
            deaf = weight == 0.0
            given_kw[..., deaf] = heard_kw[..., deaf] = self.level_kw[deaf] = 0.0
            if not listening:
                self.damper.is_ringing[0] = False
                return weight, weight
            is_new = is_new & ~deaf
        gain = self.damper.gain * np.minimum(self._pace, 2.0 / (delay_ticks + 1.0))
        self._hear(seen, is_new, delay_ticks, gain)

        shares_kw = heard_kw[:, 0]
        # Run ahead along a steady ramp. A step has no slope on one side, and is left alone.
        slope_kw = nearest_zero(shares_kw[0] - shares_kw[2], shares_kw[2] - shares_kw[4])
        share_kw = clamp(shares_kw[0] + 0.5 * delay_ticks * slope_kw, -limit_kw, limit_kw)
        correction_kw = clamp(
            self._forecast_kw(delay_ticks, lag_ticks, gain), share_kw - limit_kw, share_kw + limit_kw
        )
        given_kw[1:] = given_kw[:-1]
        given_kw[0, 0], given_kw[0, 1] = share_kw * weight, correction_kw * weight
        offset_kw, last_kw = given_kw[:2, 0] - given_kw[:2, 1]
        return offset_kw, offset_kw - last_kw

    def _hear(self, seen: Observation, is_new: NDArray[np.bool_], delay_ticks: Indices, gain: Floats) -> None:
        limit_kw, heard_kw = self._limit_kw, self.heard_kw
        parts_kw = clamp(np.array((seen.request_kw, seen.error_kw)) / seen.fleet_size, -_HUGE_KW, _HUGE_KW)
        share_kw, error_kw = parts_kw / self.size.factor
        share_kw = clamp(share_kw, -limit_kw, limit_kw)
        shown_share_kw, shown_correction_kw = self.given_kw[delay_ticks, :, self._homes].T
        # The part of the error that is only our share still on its way, if the error leaves room for it.
        room_kw = 3.0 * np.abs(error_kw)
        excess_kw = error_kw - clamp(shown_share_kw - share_kw, -room_kw, room_kw) + shown_correction_kw
        excess_kw = clamp(excess_kw, share_kw - limit_kw, share_kw + limit_kw)

        np.copyto(heard_kw[1:], heard_kw[:-1], where=is_new)
        np.copyto(heard_kw[0], np.array((share_kw, excess_kw)), where=is_new)
        self.level_kw += (excess_kw - self.level_kw) * is_new * gain * self._level_rate
        self.size.observe(share_kw, shown_share_kw - shown_correction_kw, excess_kw, is_new)
        least_kw = np.minimum(_RING_KW + _APPLIANCE_KW / seen.fleet_size, limit_kw)
        self.damper.observe(heard_kw[0, 1], least_kw, np.inf)

    def _forecast_kw(self, delay_ticks: Indices, lag_ticks: Floats, gain: Floats) -> Floats:
        level_kw = self.level_kw
        excesses_kw = self.heard_kw[:, 1]
        distances_kw = excesses_kw - level_kw
        # A home's own answer to a step shows within these broadcasts; what outlasts them is the fleet's.
        recent_kw = np.where(
            self._ages < delay_ticks + np.maximum(lag_ticks, 0.0) + 3.0, excesses_kw, excesses_kw[0]
        )
        least_kw, most_kw = np.minimum.reduce(recent_kw), np.maximum.reduce(recent_kw)
        echo = np.minimum(delay_ticks, _DEPTH - 2)
        forecast_kw: Floats = level_kw + gain * (
            _NEWEST * distances_kw[0]
            + _ECHO * (distances_kw[echo, self._homes] * (echo > 0) + distances_kw[echo + 1, self._homes])
            + _LASTING * (clamp(level_kw, least_kw, most_kw) - level_kw)
            + _LASTING_SIGN * (np.minimum(np.maximum(least_kw, 0.0), most_kw) - level_kw)
        )
        return _KEPT_SHARE * forecast_kw
