"""Which broadcasts a home believes. No I/O and no clock: time comes in as arguments."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import structs

from hil_controller.broadcast.message import (
    MAX_TTL_S,
    Drop,
    Parsed,
    Signal,
    parse_public_key,
    parse_signal,
)
from hil_controller.broadcast.settings import SubscriptionSettings

_CLOCK_STEP_S = 1.0  # a wall clock that loses this much against the monotonic one has been set back
_FORGET_ORDER_S = 60.0
_CLOCK_SAMPLE_S = 0.1  # the least time between signature checks on messages that are out of date anyway
_CLOCK_SAMPLES = 3
_EVIDENCE_S = 15.0  # how long a dropped message explains a silence

_EXPLANATIONS = {
    Drop.FORGED: "Broadcasts arrive, but their signatures do not match public_key.",
    Drop.UNSIGNED: "Broadcasts arrive unsigned, and this home takes only signed ones.",
    Drop.WRONG_GROUP: "Broadcasts arrive, but they name another group.",
}


@dataclass(frozen=True, slots=True)
class Received:
    signal: Signal  # its ttl_s counts from `received_monotonic_s`, and is at most MAX_TTL_S
    received_monotonic_s: float


class _Skew(NamedTuple):
    """A run of authentic broadcasts that are all out of date by the same amount."""

    ahead_s: float  # of this home's clock
    samples: int
    last_time: float
    last_monotonic_s: float


class Acceptor:
    """Takes a broadcast that is authentic, fresh by the wall clock and newer than the last one taken."""

    def __init__(self, settings: SubscriptionSettings) -> None:
        self.latest: Received | None = None
        self.accepted = 0
        self.dropped = {cause.value: 0 for cause in Drop}
        self._group = settings.group
        self._tolerance_s = settings.clock_tolerance_s
        self._key = None if settings.public_key is None else parse_public_key(settings.public_key)
        self._latest_epoch_s = 0.0  # wall minus monotonic time when `latest` came
        self._dropped_at_s: dict[Drop, float] = {}
        self._skew: _Skew | None = None
        self._sampled_at_s = -math.inf

    def offer(self, payload: bytes, monotonic_s: float, wall_s: float) -> Drop | None:
        """Take `payload` as the latest broadcast, or count it and say why not."""
        parsed = parse_signal(payload)
        cause = parsed if isinstance(parsed, Drop) else self._judge(parsed, monotonic_s, wall_s)
        if cause is not None:
            self.dropped[cause] += 1
            self._dropped_at_s[cause] = monotonic_s
        return cause

    def is_fresh(self, monotonic_s: float) -> bool:
        latest = self.latest
        return latest is not None and monotonic_s - latest.received_monotonic_s <= latest.signal.ttl_s

    def explain_silence(self, monotonic_s: float) -> str:
        """Why there is no fresh broadcast, in a sentence that stays the same while its cause lasts."""
        skew = self._skew
        if skew and skew.samples >= _CLOCK_SAMPLES and monotonic_s - skew.last_monotonic_s < _EVIDENCE_S:
            return (
                f"This home's clock is about {_roughly(abs(skew.ahead_s))} "
                f"{'ahead of' if skew.ahead_s > 0 else 'behind'} the aggregator's, so broadcasts are "
                "dropped: check its time synchronisation."
            )
        recent = {cause for cause, at_s in self._dropped_at_s.items() if monotonic_s - at_s < _EVIDENCE_S}
        for cause, sentence in _EXPLANATIONS.items():
            if cause in recent:
                return sentence
        if recent:
            return "Messages arrive, but none is a valid, fresh broadcast."
        return f"No broadcast is arriving for group {self._group}."

    def _judge(self, parsed: Parsed, monotonic_s: float, wall_s: float) -> Drop | None:
        # The signature costs the most, so it comes last: a backlog drains at the speed of the parser.
        signal = parsed.signal
        if signal.group != self._group:
            return Drop.WRONG_GROUP
        if self._key is not None and not parsed.signature:
            return Drop.UNSIGNED
        ttl_s = min(signal.ttl_s, MAX_TTL_S)
        age_s = wall_s - signal.time
        if abs(age_s) > ttl_s + self._tolerance_s:
            self._sample_skew(parsed, age_s, monotonic_s)
            return Drop.EXPIRED if age_s > 0 else Drop.FUTURE
        if not self._is_newer(signal, monotonic_s, wall_s):
            return Drop.REPLAYED
        if not self._is_authentic(parsed):
            return Drop.FORGED
        remaining_s = max(0.0, ttl_s - max(0.0, age_s - self._tolerance_s))
        self.latest = Received(structs.replace(signal, ttl_s=remaining_s), monotonic_s)
        self._latest_epoch_s = wall_s - monotonic_s
        self.accepted += 1
        self._skew = None
        self._dropped_at_s.clear()
        return None

    def _is_authentic(self, parsed: Parsed) -> bool:
        return self._key is None or parsed.is_signed_by(self._key)

    def _is_newer(self, signal: Signal, monotonic_s: float, wall_s: float) -> bool:
        """Time orders broadcasts, since a restarted aggregator counts from the start again."""
        if self.latest is None:
            return True
        last = self.latest.signal
        if (signal.time, signal.seq) > (last.time, last.seq):
            return True
        # If both clocks were set back, waiting for them to pass the last broadcast could take hours.
        was_set_back = wall_s - monotonic_s < self._latest_epoch_s - _CLOCK_STEP_S
        silence_s = monotonic_s - self.latest.received_monotonic_s
        return was_set_back and (signal.seq > last.seq or silence_s > _FORGET_ORDER_S)

    def _sample_skew(self, parsed: Parsed, age_s: float, monotonic_s: float) -> None:
        if monotonic_s - self._sampled_at_s < _CLOCK_SAMPLE_S:
            return
        self._sampled_at_s = monotonic_s
        if not self._is_authentic(parsed):
            return
        skew, time = self._skew, parsed.signal.time
        if skew is None or abs(age_s - skew.ahead_s) > MAX_TTL_S / 2:
            self._skew = _Skew(age_s, 1, time, monotonic_s)
        elif time > skew.last_time:
            self._skew = _Skew(skew.ahead_s, skew.samples + 1, time, monotonic_s)


def _roughly(duration_s: float) -> str:
    for unit, length_s in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if duration_s >= 2 * length_s:
            return f"{duration_s / length_s:.0f} {unit}"
    return f"{duration_s:.0f} seconds"
