"""An inverter, as its profile describes it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

from device_drivers import hybrid
from device_drivers.api import FoundSettings, InverterReading, InverterStatus, InverterTraits, StoredDoubt
from device_drivers.channel import Channel
from device_drivers.commands import Composer, as_found, power_symbols
from device_drivers.hand_back import HandBack
from device_drivers.link import LinkError
from device_drivers.profile import InverterProfile
from device_drivers.readout import Readout
from device_drivers.session import Session
from device_drivers.settings import InverterSettings
from device_drivers.steering import Steering
from device_drivers.take_over import TakeOver
from device_drivers.writer import Writer

# A zero could darken the house. Some models show a fault or the loss of the grid only as being switched off.
_NO_ZERO = (InverterStatus.OFF_GRID, InverterStatus.FAULT, InverterStatus.ASLEEP)
_SOLAR_IS_FRESH_S = 2.0
_SUN_IS_RECENT_S = 60.0  # beyond the hand-back that blindness brings


def inverter_traits(profile: InverterProfile, settings: InverterSettings) -> InverterTraits:
    control = profile.control
    watchdog_s = control.fixed_watchdog_s or (int(settings.revert_s) if control.watchdog_points else None)
    return InverterTraits(
        control.min_period_s,
        control.min_write_interval_s,
        control.dead_band_w / 1000,
        watchdog_s,
        settings.setpoint_means or control.setpoint_means,
        control.may_curtail,
        control.watchdog_is_doubtful,
        control.wakes_when_empty or any(rule.wakes for rule in profile.readings.status),
    )


class ProfileInverter:
    def __init__(
        self,
        session: Session,
        profile: InverterProfile,
        settings: InverterSettings,
        monotonic: Callable[[], float],
        wall: Callable[[], float],
        budget_state: Mapping[str, float],
        doubts: Sequence[StoredDoubt] = (),
    ) -> None:
        self._control = profile.control
        self._power_points = set(power_symbols(profile.control))
        self._settings = settings
        self.traits = inverter_traits(profile, settings)
        self._setpoint_means = self.traits.setpoint_means
        self._renew_every_s = (self.traits.watchdog_s or settings.revert_s) / 3
        per_day = settings.daily_write_budget or self._control.daily_write_budget
        self._writer = Writer(session, profile, per_day, monotonic, wall, budget_state, doubts)
        self._doubts = self._writer.doubts
        self._channel = Channel(session, profile, self._writer, monotonic)
        self._steering: Steering | None = None  # while control is held
        self._handed_back: dict[str, list[int]] = {}  # words by point, until control is next taken
        self._sun_seen_s = -math.inf
        self._has_lost_solar = False

    @property
    def connection_number(self) -> int:
        return self._channel.connection_number

    @property
    def write_count(self) -> int:
        return self._writer.count

    @property
    def directions_in_doubt(self) -> tuple[int, ...]:
        return self._doubts.directions

    @property
    def hand_back_in_doubt(self) -> bool:
        return self._doubts.could_change(self._handed_back)

    def stored_doubts(self) -> list[StoredDoubt]:
        return self._doubts.stored()

    def may_change(self) -> bool:
        return self._writer.may_change()

    def budget_state(self, *, final: bool = False) -> dict[str, float]:
        return self._writer.budget_state(final)

    async def read(self) -> InverterReading:
        reading, readout = await self.read_as_reported(), self._channel.readout
        assert readout
        ac_rating_kw = self._settings.ac_rating_kw or readout.ac_rating_kw(self._channel.samples)
        return hybrid.leaving_room(reading, self._holds_ac(readout), ac_rating_kw)

    async def read_as_reported(self) -> InverterReading:
        """With the device's own limits, whatever the sun."""
        channel = self._channel
        over, count = self._doubts.over(channel.monotonic()), self._writer.count
        readout = await channel.refresh()
        # With no control held, it is for the hand-back to see what they did.
        if self._steering and count == self._writer.count:
            self._writer.distrust(name for doubt in over for name in doubt.parts if channel.is_blind(name))
            self._doubts.forget(over)
        self._check_told_apart(readout)
        channel.check(refusal for refusal in self._control.refuse if refusal.also_reading)
        means = self._setpoint_means if readout.has_solar else "battery"
        if means != self.traits.setpoint_means:
            self.traits = dataclasses.replace(self.traits, setpoint_means=means)
        reading = readout.interpret(channel.samples, self._settings.invert_reading)
        self._note_solar(reading)
        if self._has_lost_solar:
            reading = dataclasses.replace(reading, solar_kw=None)
        if self._holds_ac(readout) and reading.solar_kw is not None:
            self._doubts.follow_sun(self._power_points, reading.solar_kw)
        is_overruled = self._steering and channel.late_hand_back
        return dataclasses.replace(reading, in_control=False) if is_overruled else reading

    async def read_settings(self) -> FoundSettings:
        readout = await self._channel.ready()
        names = [name for step in self._control.restore for name, value in step.items() if value == "found"]
        samples = await self._channel.read_points(readout, names)
        registers = readout.layout.registers
        return {
            name: as_found(registers[name], one) for name, one in samples.items() if one.value is not None
        }

    async def take_control(self) -> None:
        channel, self._steering = self._channel, None
        readout = await channel.refresh()
        take_over = TakeOver(channel, readout, self._do_without_watchdog)
        await take_over.look()
        self._check_told_apart(readout)
        self._check_status(readout, 0.0)
        if self._holds_ac(readout) and not channel.profile.can_follow_solar():
            raise channel.error("has solar, and its profile does not let an AC setpoint follow every cloud")
        if self._holds_ac(readout) and hybrid.would_pin_solar(readout.interpret(channel.samples, False)):
            raise channel.error("left to itself while its battery is full, or solar power would be lost")
        composer = self._composer(readout, self._allowed_solar_w(readout))
        commands, needed = take_over.plan(composer, readout.wakes(channel.samples))
        self._handed_back = {}
        await take_over.carry_out(needed, self.traits.watchdog_s)
        channel.late_hand_back = False
        self._steering = Steering(channel, commands, self._renew_every_s)

    async def write_power(self, power_kw: float, grid_kw: float | None, deadline_s: float = math.inf) -> None:
        channel, readout, steering = self._channel, self._channel.readout, self._steering
        if readout is None or readout.layout is not channel.session.layout or steering is None:
            raise channel.error("control has not been taken, or must be taken again")
        if not math.isfinite(power_kw):
            raise channel.error("the setpoint is not a number")
        self._check_status(readout, power_kw)
        # Zero is safe whatever has happened to the device since it was last read.
        connection = channel.read_on if power_kw else self.connection_number
        if not channel.session.link.is_connected or connection != self.connection_number:
            raise LinkError(f"{channel.session.name}: the connection was lost")
        if self._holds_ac(readout) and channel.monotonic() - channel.read_at_s > _SOLAR_IS_FRESH_S:
            await channel.read_points(readout, readout.solar_w.names)
        solar_w = self._allowed_solar_w(readout)
        compose = functools.partial(self._composer, readout, solar_w)
        control, reading = self._control, None
        if control.zero_in_surplus or control.charge_at_most or control.discharge_at_most:
            reading = readout.interpret(channel.samples, self._settings.invert_reading)
        earlier = set(self._doubts.standing)
        try:
            await steering.write(readout, compose, power_kw, reading, grid_kw, connection, deadline_s)
        finally:
            for doubt in set(self._doubts.standing) - earlier:
                doubt.sunless_kw = power_kw - solar_w / 1000

    async def hand_back(self, found: FoundSettings | None) -> None:
        self._steering = None
        try:
            await self._hand_back(found or {})
        except LinkError:  # often only an idle connection that the device had dropped
            await self._hand_back(found or {})

    async def _hand_back(self, found: FoundSettings) -> None:
        readout = await self._channel.ready(urgent=True)
        over, hand_back = self._doubts.over(self._channel.monotonic()), HandBack(self._channel, readout)
        holds_ac = self._holds_ac(readout)
        await hand_back.look(holds_ac)
        # Without the solar power, no AC setpoint is known to be a zero.
        knows_solar = hand_back.knows_solar and not self._has_lost_solar
        may_zero = self._channel.last_status not in _NO_ZERO and (knows_solar or not holds_ac)
        solar_w = self._allowed_solar_w(readout) if may_zero and not hand_back.has_ended else 0.0
        final = await hand_back.carry_out(self._composer(readout, solar_w), found, may_zero)
        self._doubts.forget(over)
        self._handed_back = final

    def _note_solar(self, reading: InverterReading) -> None:
        """Where a missing value reads 0, sun that vanishes along with the state of charge is no darkness."""
        now_s = self._channel.monotonic()
        if reading.solar_kw:
            self._sun_seen_s = now_s
        is_blank = reading.solar_kw == 0 and reading.soc_fraction is None
        self._has_lost_solar = is_blank and now_s - self._sun_seen_s < _SUN_IS_RECENT_S

    def _holds_ac(self, readout: Readout) -> bool:
        return self._setpoint_means == "ac" and readout.has_solar

    def _allowed_solar_w(self, readout: Readout) -> float:
        """What a setpoint must allow for."""
        if not self._holds_ac(readout):
            return 0.0
        if (solar_kw := readout.solar_kw(self._channel.samples)) is None or self._has_lost_solar:
            raise self._channel.error("gives no solar power, without which no setpoint can be worked out")
        return round(1000 * solar_kw)

    def _composer(self, readout: Readout, solar_w: float) -> Composer:
        channel, settings = self._channel, self._settings
        sign = -1 if settings.invert_setpoint else 1
        return Composer(
            self._control,
            readout,
            channel.samples,
            int(settings.revert_s),
            channel.session.name,
            solar_w,
            sign,
        )

    def _check_told_apart(self, readout: Readout) -> None:
        """A battery that passed for solar would have its own power added to each setpoint, and run away."""
        if readout.mixes_solar_and_battery:
            raise self._channel.error(
                "lists solar power but not its battery's own; if it has no solar, see the profile's variants"
            )

    def _check_status(self, readout: Readout, power_kw: float) -> None:
        samples = self._channel.samples
        if (status := readout.status(samples)) in _NO_ZERO and not (readout.wakes(samples) and power_kw >= 0):
            raise self._channel.error(f"gets no setpoint while it reports {status}")

    def _do_without_watchdog(self, cause: str) -> None:
        if not self._settings.accept_no_watchdog:
            raise self._channel.error(
                f"not controlled, since {cause} and would keep the last setpoint if "
                "this program died; set accept_no_watchdog = true under [inverter] to accept that"
            )
        self.traits = dataclasses.replace(self.traits, watchdog_s=None)
