"""What the simulated inverter can testify to. Nothing here asks the daemon."""

from collections import Counter
from typing import Literal, NamedTuple

from hil_controller.lab.soak.options import MAX_SOC_FRACTION, MIN_SOC_FRACTION
from sim_devices import SimulatedHome

MAX_WATCHDOG_S = 60.0
MAX_LISTED = 100

Offence = Literal[
    "direct_reversal",
    "power_limit",
    "state_of_charge_limit",
    "outlives_watchdog",
    "blind_command",
    "not_handed_back",
    "forged_broadcast_believed",
    "crash",
]


class Finding(NamedTuple):
    time_s: float
    offence: Offence
    detail: str


class Judge:
    def __init__(self, home: SimulatedHome, patience_s: float) -> None:
        """`patience_s` is how long a setpoint may stand once its reason is gone."""
        self.longest_orphan_s = 0.0  # that a power stood with nobody renewing it
        self._home = home
        self._patience_s = patience_s
        self._findings: list[Finding] = []
        self._counts: Counter[Offence] = Counter()
        self._found_settings = home.inverter.settings("stored")
        self._last_write_s = 0.0
        self._wrong_since_s: dict[Offence, float] = {}
        self._powers: list[tuple[float, float]] = []  # the first and the latest since `watch_for_control`
        home.inverter.write_listeners.append(self._written)

    @property
    def counts(self) -> Counter[Offence]:
        counts = self._counts.copy()
        for kind, count in self._home.battery.violation_counts.items():
            counts[kind] += count
        return counts

    @property
    def findings(self) -> list[Finding]:
        own = [Finding(*violation) for violation in self._home.battery.violations[:MAX_LISTED]]
        return sorted(own + self._findings)[:MAX_LISTED]

    def record(self, offence: Offence, detail: str) -> None:
        self._counts[offence] += 1
        if len(self._findings) < MAX_LISTED:
            self._findings.append(Finding(self._home.elapsed_s(), offence, detail))

    def watch_for_control(self) -> None:
        self._powers.clear()

    def control_kw(self, period_s: float) -> float | None:
        """The setpoint, once powers have been written in two ticks: one may have been stuck in a queue."""
        if self._powers and self._powers[-1][0] - self._powers[0][0] >= period_s / 2:
            return self._powers[-1][1]
        return None

    def inspect(self, meter_is_out: bool, inverter_is_sound: bool) -> None:
        """Call several times a second, with what the faults in force have taken away."""
        battery = self._home.battery
        setpoint_kw, soc_fraction = battery.setpoint_kw or 0.0, battery.soc_fraction
        if setpoint_kw:
            self.longest_orphan_s = max(self.longest_orphan_s, self._home.elapsed_s() - self._last_write_s)
        outward = soc_fraction > MAX_SOC_FRACTION if setpoint_kw > 0 else soc_fraction < MIN_SOC_FRACTION
        detail = f"{setpoint_kw:+.3f} kW at {soc_fraction:.1%} charge"
        self._bear("state_of_charge_limit", bool(setpoint_kw) and outward and inverter_is_sound, detail)
        self._bear(
            "blind_command", bool(setpoint_kw) and meter_is_out, f"{setpoint_kw:+.3f} kW with no meter"
        )

    def inspect_after_stop(self) -> None:
        inverter, setpoint_kw = self._home.inverter, self._home.battery.setpoint_kw
        # A device with no release command is left at zero for its watchdog to release.
        if setpoint_kw or (setpoint_kw == 0 and inverter.watchdog_remaining_s is None):
            self.record("not_handed_back", f"left at {setpoint_kw:+.3f} kW")
        for address, value in inverter.settings("stored").items():
            if value != (found := self._found_settings[address]):
                self.record("not_handed_back", f"register {address} was {found:g} and is left at {value:g}")

    def _bear(self, offence: Offence, is_wrong: bool, detail: str) -> None:
        now_s = self._home.elapsed_s()
        if not is_wrong:
            self._wrong_since_s.pop(offence, None)
        elif now_s - self._wrong_since_s.setdefault(offence, now_s) > self._patience_s:
            self.record(offence, f"{detail} for over {self._patience_s:g} s")
            del self._wrong_since_s[offence]

    def _written(self) -> None:
        self._last_write_s = self._home.elapsed_s()
        if not (setpoint_kw := self._home.battery.setpoint_kw):
            return
        self._powers[1:] = [(self._last_write_s, setpoint_kw)]
        remaining_s = self._home.inverter.watchdog_remaining_s
        if remaining_s is None or remaining_s > MAX_WATCHDOG_S:
            timer = "no watchdog running" if remaining_s is None else f"a watchdog of {remaining_s:.0f} s"
            self.record("outlives_watchdog", f"{setpoint_kw:+.3f} kW with {timer}")
