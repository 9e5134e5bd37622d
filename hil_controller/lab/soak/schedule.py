"""The faults that a soak knows, and their seeded order."""

import itertools
import random
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from hil_controller.common.errors import InputError
from sim_devices.faults import ANY_DEVICE_KINDS, FAULT_KINDS

Target = Literal["inverter", "meter", "battery", "broadcast", "daemon", "machine"]

HABITS = ("ramp", "derating", "dead_band", "standby", "housekeeping")


class Trouble(NamedTuple):
    target: Target
    kind: str

    @property
    def name(self) -> str:
        return f"{self.target}:{self.kind}"


class Episode(NamedTuple):
    trouble: Trouble
    seed: int  # for its length, and whatever else about it is left to chance


TROUBLES = (
    *(Trouble("inverter", kind) for kind in FAULT_KINDS),
    *(Trouble("meter", kind) for kind in ANY_DEVICE_KINDS),
    *(Trouble("battery", kind) for kind in ("full", "empty", *HABITS)),
    *(Trouble("broadcast", kind) for kind in ("broker_restart", "forged", "replayed", "flood")),
    *(Trouble("daemon", kind) for kind in ("stop", "kill", "kill_while_charging", "freeze")),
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
                yield Episode(trouble, dice.getrandbits(32))

    return itertools.islice(dealt(), home, None, homes)
