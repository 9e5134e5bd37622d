"""Sends commands to an inverter, remembers what became of them, and keeps count of the wear."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from device_drivers.api import DeviceError, StoredDoubt
from device_drivers.budget import WriteBudget
from device_drivers.commands import Command
from device_drivers.doubts import Doubt, Doubts
from device_drivers.link import Fate
from device_drivers.profile import InverterProfile
from device_drivers.session import Session

# Taking control and handing back each count once. At this rate a million writes last 13 years.
HANDOVERS_PER_DAY = 200
_KEPT_FOR_HANDING_BACK = 10
_FINAL = "final"
_SAVE_INTERVAL_S = 60.0
# A write that no gateway has taken can only be in the network, which keeps nothing for long.
_IN_THE_NETWORK_S = 5.0


class Writer:
    def __init__(
        self,
        session: Session,
        profile: InverterProfile,
        changes_per_day: int,
        monotonic: Callable[[], float],
        wall: Callable[[], float],
        budget_state: Mapping[str, float],
        doubts: Sequence[StoredDoubt],
    ) -> None:
        self.doubts = Doubts(doubts, monotonic(), wall())
        self.count = 0  # of requests sent and not refused
        self.acknowledged: dict[str, list[int]] = {}  # words by point
        self._session = session
        self._monotonic = monotonic
        self._wall = wall
        self._rationed = profile.wears_in_cycle()
        self._unpaid: dict[str | None, WriteBudget] = {}  # by wear class, for the present batch
        now_s = monotonic()
        self._changes = WriteBudget("changes", changes_per_day, max(changes_per_day / 24, 20), now_s)
        self._handovers = WriteBudget("handovers", HANDOVERS_PER_DAY, HANDOVERS_PER_DAY / 2, now_s)
        most_unsaved = _SAVE_INTERVAL_S / max(profile.control.min_write_interval_s, 0.5)
        crashed = _FINAL not in budget_state
        self._changes.resume(
            budget_state, crashed * 2 * most_unsaved, now_s, wall()
        )  # a zero may follow each
        # Crashes can use up the right to take control, but never the right to hand it back.
        self._handovers.resume(budget_state, crashed * 2, now_s, wall(), kept=_KEPT_FOR_HANDING_BACK)

    def may_change(self) -> bool:
        # One write is kept for the zero that must be able to follow.
        return not self._rationed or self._changes.left(self._monotonic()) >= 2

    def budget_state(self, final: bool) -> dict[str, float]:
        state = self._changes.state | self._handovers.state
        return state | {_FINAL: 1.0} if state and final else state

    def begin_change(self) -> None:
        """The commands that follow count as one change, since none writes a register twice."""
        self._unpaid = {"doubtful": self._changes} if self._rationed else {}

    def begin_taking_control(self, commands: Sequence[Command]) -> None:
        # With nothing stored to write, this is the guard's zero after a reconnect, and is never held back.
        self.begin_change()
        self._ration(commands, ["stored"], 1 + _KEPT_FOR_HANDING_BACK)

    def begin_restoring(self, commands: Sequence[Command]) -> None:
        # A setting that will not stand is tried for ever, which must not wear it out.
        self._unpaid = {}
        self._ration(commands, ["stored", "doubtful"] if self._rationed else ["stored"], 1)

    async def send(
        self,
        command: Command,
        connection: int,
        *,
        directions: tuple[int, ...] = (),
        hands_back: bool = False,
        deadline_s: float = math.inf,
    ) -> None:
        """It is in doubt from the moment it goes out until it is answered."""
        if easing := command.easing(self.doubts.held):
            unpaid = self._unpaid
            await self.send(easing, connection, directions=(-1, 1), hands_back=hands_back)
            self._unpaid = unpaid  # the register is written twice
        doubt = Doubt(command.parts, directions, hands_back, 0.0, 0.0)

        def track(fate: Fate) -> None:
            if fate is Fate.SENDING:
                doubt.sent_s, doubt.sent_wall_s = self._monotonic(), self._wall()
                if doubt.sent_s > deadline_s:
                    raise DeviceError(f"{self._session.name}: the setpoint missed its deadline")
                self.distrust(command.parts)
                self.doubts.standing.append(doubt)
                self.count += 1
            elif fate is Fate.ACKNOWLEDGED:
                self.doubts.acknowledge(doubt)
            elif fate is Fate.REFUSED:
                self.doubts.forget([doubt])
                self.count -= 1
            else:
                doubt.lasts_s = self._monotonic() - doubt.sent_s + _IN_THE_NETWORK_S

        budget, count = self._unpaid.get(command.wear), self.count
        try:
            await self._session.write(command.registers[0], command.words, connection, track)
        finally:
            if budget and self.count > count:
                budget.spend(self._monotonic(), self._wall())
                self._unpaid = {wear: other for wear, other in self._unpaid.items() if other is not budget}
        self.acknowledged.update(command.parts)

    def distrust(self, names: Iterable[str]) -> None:
        for name in names:
            self.acknowledged.pop(name, None)

    def _ration(self, commands: Sequence[Command], classes: Sequence[str], needed: int) -> None:
        if any(command.wear in classes for command in commands):
            if self._handovers.left(self._monotonic()) < needed:
                raise DeviceError(
                    f"{self._session.name}: its settings changed too often today; sparing its flash"
                )
            self._unpaid |= dict.fromkeys(classes, self._handovers)
