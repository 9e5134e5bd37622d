"""What the rest of the program knows of a device. Grid + is import and battery + is charge."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, Protocol

# Register words by the profile's name for them. JSON-safe, so that they can outlive a crash.
FoundSettings = dict[str, list[int]]

# What a device holds at its setpoint: the battery's power, or its own AC power, solar included.
SetpointMeaning = Literal["battery", "ac"]

# For how long a gateway is taken to be able to hold a write.
DOUBT_S = 60.0


class DeviceError(Exception):
    """A request failed. The message names the likely cause and never holds a reading."""


class InverterStatus(StrEnum):
    READY = "ready"  # running, or in a standby that a setpoint ends
    ASLEEP = "asleep"
    FAULT = "fault"
    OFF_GRID = "off_grid"
    UNKNOWN = "unknown"  # the device does not say


@dataclass(frozen=True, slots=True)
class MeterReading:
    grid_kw: float | None
    # Other points that keep moving on a live meter (voltage, frequency, a timestamp). Empty if it has none.
    vital_signs: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True)
class InverterReading:
    battery_kw: float | None
    soc_fraction: float | None
    status: InverterStatus
    max_charge_kw: float | None = None  # None: the device reports no limit
    max_discharge_kw: float | None = None
    # False when the device says that it is not under external control: a reboot, a lapsed watchdog.
    in_control: bool | None = None
    # On the inverter's DC side, positive when producing. None: unknown, or it has no solar.
    # While an AC setpoint cannot be worked out for want of it, `battery_kw` is None too.
    solar_kw: float | None = None
    is_at_ac_rating: bool = False  # the solar power alone fills it, and may be clipped


@dataclass(frozen=True, slots=True)
class InverterTraits:
    """Known from the profile and the config, without the network. A driver's own may change as it reads."""

    min_period_s: float = 0.0  # the shortest tick in which the device can be read and written
    min_write_interval_s: float = 0.0  # between changes of setpoint; a change to zero is exempt
    dead_band_kw: float = 0.0  # smaller changes are not worth a write to a doubtful register
    watchdog_s: float | None = None  # the longest that a command outlives the last write
    setpoint_means: SetpointMeaning = "battery"  # to the device; `write_power` always takes battery power
    may_curtail: bool = False  # sources say that external control can shut the solar down
    watchdog_is_doubtful: bool = False  # sources deny that it gives the battery back
    # Asleep or empty, perhaps with no SoC, it may be taken over and sent a zero or a charge, to wake it.
    wakes_on_charge: bool = False


@dataclass(frozen=True, slots=True)
class StoredDoubt:
    """A write that got no answer, as the next run must know of it."""

    parts: dict[str, list[int]]
    directions: tuple[int, ...]
    hands_back: bool
    sent_s: float
    sent_wall_s: float
    lasts_s: float


class Meter(Protocol):
    """Calls connect when they must, raise only DeviceError, and may be cancelled at any point."""

    async def read(self) -> MeterReading: ...


class Inverter(Protocol):
    """Calls connect when they must, raise only DeviceError, and may be cancelled at any point."""

    @property
    def traits(self) -> InverterTraits: ...

    @property
    def connection_number(self) -> int:
        """Goes up with every new connection."""

    async def read(self) -> InverterReading: ...

    async def read_settings(self) -> FoundSettings:
        """Whatever `take_control` and `write_power` will change, as it stands. Writes nothing."""

    async def take_control(self) -> None:
        """Arm the watchdog and enter external control at zero power. Safe to repeat."""

    async def write_power(self, power_kw: float, grid_kw: float | None) -> None:
        """Returns once the device has acknowledged. Called every tick, also with an unchanged value.

        The driver decides which registers need writing: volatile ones each time, doubtful ones on a
        change, the watchdog when due. It never reconnects, since the direction would then be unknown.
        `grid_kw` is this tick's meter reading, for devices whose command depends on it.

        `power_kw` is the battery's. For an AC setpoint the driver allows for the solar power that it last
        read, and raises DeviceError while that is unknown. `hand_back` works all the same.
        An inverter with solar has its limits narrowed in each reading, so as to leave the solar free.
        """

    async def hand_back(self, found: FoundSettings | None) -> None:
        """Leave external control, restore `found` (None: the profile's defaults), and verify it.

        An inverter that is off-grid, faulty or asleep gets no zero while it is under external control.
        """

    def may_change(self) -> bool:
        """Whether the flash budget has room for a new setpoint now. Zero is always allowed."""

    def budget_state(self, *, final: bool = False) -> dict[str, float]:
        """What to store, at least once a minute while it changes, for the budget to survive a restart.

        `final`: no write will follow, so the next run need not assume any.
        """


class TrackedInverter(Inverter, Protocol):
    """What `open_devices` gives and the daemon needs: one that knows what became of each write."""

    @property
    def write_count(self) -> int:
        """Write requests that were sent and not refused."""

    @property
    def directions_in_doubt(self) -> tuple[int, ...]:
        """The signs of power that an unanswered write may yet command."""

    @property
    def hand_back_in_doubt(self) -> bool:
        """Whether an unanswered write may undo the hand-back. Repeat `hand_back` until it no longer can."""

    def stored_doubts(self) -> list[StoredDoubt]:
        """What to store whenever it changes, for the doubts to survive a restart."""

    async def write_power(self, power_kw: float, grid_kw: float | None, deadline_s: float = math.inf) -> None:
        """No power but zero begins to go out after `deadline_s`, on the monotonic clock."""


class ProfileError(ValueError):
    """A profile is missing, malformed, or at odds with the config. The message names place and cause."""
