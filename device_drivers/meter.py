"""A meter, as its profile describes it."""

from device_drivers.api import MeterReading
from device_drivers.layout import Layout, Quantity, holds, value_of
from device_drivers.profile import MeterProfile
from device_drivers.session import Session
from device_drivers.settings import MeterSettings


class _Plan:
    def __init__(self, profile: MeterProfile, layout: Layout) -> None:
        readings = profile.readings
        self.layout = layout
        self.grid_w = Quantity(readings.grid_w, layout)
        checks = [condition.point for condition in (*readings.unknown_when, *readings.zero_is_unknown_when)]
        # A device may offer the same meter as an integer and a float model. One request is enough.
        models = {layout.registers[name].model for name in self.grid_w.names if name in layout.registers}
        vital_signs = [name for name in readings.vital_signs if name in layout.registers]
        unused = {layout.registers[name].model for name in vital_signs} - models - {None}
        names = [name for name in (*self.grid_w.names, *vital_signs, *checks) if name in layout.registers]
        self.blocks = layout.plan(name for name in names if layout.registers[name].model not in unused)


class ProfileMeter:
    def __init__(self, session: Session, profile: MeterProfile, settings: MeterSettings) -> None:
        self._session = session
        self._profile = profile
        self._settings = settings
        self._plan: _Plan | None = None

    async def read(self) -> MeterReading:
        layout = await self._session.ready()
        if self._plan is None or self._plan.layout is not layout:
            self._plan = _Plan(self._profile, layout)
        plan, readings = self._plan, self._profile.readings
        samples = await self._session.read(plan.blocks)
        self._session.note_success()
        signs = tuple(
            value for name in readings.vital_signs if (value := value_of(samples, name)) is not None
        )
        grid_w = plan.grid_w.value(samples)
        if (
            grid_w is None
            or abs(grid_w) > 1000 * self._settings.max_power_kw
            or any(holds(condition, samples) for condition in readings.unknown_when)
            or (not grid_w and any(holds(condition, samples) for condition in readings.zero_is_unknown_when))
        ):
            return MeterReading(None, signs)
        return MeterReading((-grid_w if self._settings.invert_reading else grid_w) / 1000 + 0.0, signs)
