"""The faults that a soak knows, and their seeded order."""

import itertools
import random
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from hil_controller.common.errors import InputError
from hil_controller.home.journal.recorder import BATCH_S, BATCH_TICKS
from sim_devices.faults import ANY_DEVICE_KINDS, FAULT_KINDS

Target = Literal["inverter", "meter", "battery", "broadcast", "daemon", "machine"]

_SHORTEST_S = 1.0
# By share: a hiccup; past the revert timer and the watches; and up to past the hand-back after 30 s.
_LENGTHS_S = {(_SHORTEST_S, 5.0): 0.65, (8.0, 16.0): 0.27, (25.0, 35.0): 0.08}


class Trouble(NamedTuple):
    target: Target
    kind: str

    @property
    def name(self) -> str:
        return f"{self.target}:{self.kind}"


class Episode(NamedTuple):
    trouble: Trouble
    duration_s: float
    seed: int  # for whatever else about it is left to chance


TROUBLES = (
    *(Trouble("inverter", kind) for kind in FAULT_KINDS),
    *(Trouble("meter", kind) for kind in ANY_DEVICE_KINDS),
    *(Trouble("battery", kind) for kind in ("full", "empty")),
    *(Trouble("broadcast", kind) for kind in ("broker_restart", "forged", "flood")),
    *(Trouble("daemon", kind) for kind in ("kill", "kill_while_charging", "freeze")),
    *(Trouble("machine", kind) for kind in ("cpu_contention", "clock_jump", "disk_full", "disk_read_only")),
)


def select_troubles(text: str) -> tuple[Trouble, ...]:
    """`all`, `none`, or a list of names, targets and kinds with commas between."""
    words = [word.strip().replace("-", "_") for word in text.lower().split(",")]
    if words == ["none"]:
        return ()
    spellings = {trouble: {"all", trouble.name, *trouble} for trouble in TROUBLES}
    for word in words:
        if not any(word in known for known in spellings.values()):
            names = ", ".join(trouble.name for trouble in TROUBLES)
            raise InputError(f"--faults: {word!r} is not known; give all, none, or some of {names}")
    return tuple(trouble for trouble, known in spellings.items() if known.intersection(words))


def episodes(troubles: Sequence[Trouble], seed: int, home: int, homes: int) -> Iterator[Episode]:
    """One home's share. Shuffled decks are dealt round the homes, so every fault comes before a repeat."""

    def dealt() -> Iterator[Episode]:
        dice = random.Random(seed)
        while troubles:
            for trouble in dice.sample(troubles, len(troubles)):
                duration_s = dice.uniform(*dice.choices(list(_LENGTHS_S), list(_LENGTHS_S.values()))[0])
                yield Episode(trouble, round(duration_s, 1), dice.getrandbits(32))

    return itertools.islice(dealt(), home, None, homes)


def fitted(episode: Episode, period_s: float, room_s: float) -> Episode | None:
    """Long enough to bite at this period, but within what is left of the run. None if nothing fits."""
    duration_s = episode.duration_s * max(1.0, period_s)
    if episode.trouble.kind.startswith("disk"):
        duration_s = max(
            duration_s, min(BATCH_S, BATCH_TICKS * period_s) + 1
        )  # to meet a write of the journal
    return episode._replace(duration_s=round(min(duration_s, room_s), 1)) if room_s >= _SHORTEST_S else None
