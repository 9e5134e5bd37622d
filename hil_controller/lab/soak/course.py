"""One home's way through a soak: a calm that proves control, then a fault and its recovery, and so on."""

import contextlib
import random
from collections.abc import Iterator

from hil_controller.lab.soak.inflict import MODEST_KW, Outcome, Scene, mend
from hil_controller.lab.soak.plays import Play, applies, play_for
from hil_controller.lab.soak.rig import Rig
from hil_controller.lab.soak.schedule import TROUBLES, episodes
from hil_controller.lab.soak.trial import Failed, Trial
from hil_controller.safety.commands import Reason

_LIVELY_S = 4.0
_QUIET_RUN_LIVELY_S = 20.0
_RECOVERY_ROOM_S = 20.0
_LOOK_S = 95.0
_GIVE_UP_AFTER_LIMITS = 3
_MIDDLING_SOC = (0.3, 0.7)


class Course:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.trial = rig, Trial(rig)
        self.outcomes: list[Outcome] = []
        self._dice = random.Random(f"{rig.options.seed} {rig.number}")

    async def run(self) -> None:
        """Until the time is up, or a check fails."""
        options = self.rig.options
        with contextlib.suppress(Failed):
            self.trial.keep_control()
            self.trial.judge_power()
            await self.trial.demand_target(self._modest_kw())
            for scene in self._scenes():
                await self._go_through(scene)
                await self._calm(options.paced_s(_LIVELY_S))
            while self._left_s() > 0:
                await self._calm(min(self._left_s(), options.paced_s(_QUIET_RUN_LIVELY_S)))
        await self.finish()

    async def finish(self) -> None:
        """Safe to repeat."""
        self.rig.daemon.measure()
        self.rig.is_calm = False
        mend(self.trial)
        await self.trial.stop_daemon()

    def _left_s(self) -> float:
        return self.rig.options.duration_s - self.rig.bench.elapsed_s()

    def _play(self, scene: Scene) -> Play:
        return play_for(scene.trouble, self.rig.options)

    def _scenes(self) -> Iterator[Scene]:
        """This home's faults, until a whole round of them is too long for the time that is left."""
        rig, options, passed_over = self.rig, self.rig.options, 0
        troubles = [trouble for trouble in options.troubles if applies(trouble, options)]
        for trouble, seed in episodes(troubles, options.seed, rig.number, options.homes):
            dice, start_s = random.Random(seed), round(rig.bench.elapsed_s(), 2)
            length_s = options.paced_s(dice.uniform(*dice.choice(play_for(trouble, options).lengths_s)))
            outcome = Outcome(home=rig.number, fault=trouble.name, start_s=start_s, duration_s=0.0)
            if self._fits(scene := Scene(self.trial, trouble, length_s, dice, outcome)):
                passed_over = 0
                yield scene
            elif (passed_over := passed_over + 1) == len(TROUBLES):
                return

    def _fits(self, scene: Scene) -> bool:
        """A fault that is cut short could not fail its check. A home's first runs however long it is."""
        play = self._play(scene)
        needed_s = scene.length_s + self.rig.options.paced_s(play.noticed_within_s + _RECOVERY_ROOM_S)
        return not self.outcomes or needed_s + play.may_disobey * self.trial.retry_wait_s() <= self._left_s()

    async def _calm(self, lively_s: float) -> None:
        trial, battery = self.trial, self.rig.home.battery
        trial.keep_control()
        trial.judge_power()
        trial.ask(None)
        # The checks need both directions open, however the faults and the plan have moved the charge.
        if not _MIDDLING_SOC[0] < battery.soc_fraction < _MIDDLING_SOC[1]:
            battery.soc_fraction = 0.5
        await trial.wait(lively_s)
        # Both ways, so that the next fault meets no direction that the last has left closed.
        first_kw = self._modest_kw()
        await trial.demand_target(first_kw)
        await trial.demand_target(-first_kw)

    def _modest_kw(self) -> float:
        return self._dice.choice((-MODEST_KW, MODEST_KW))

    async def _go_through(self, scene: Scene) -> None:
        rig, trial, outcome = self.rig, self.trial, scene.outcome
        rig.is_calm, trial.occasion = False, f"in {outcome.fault}"
        trial.keep_control(False)
        trial.judge_power(scene.trouble.target == "meter" and rig.options.meter != rig.options.inverter)
        try:
            try:
                await self._play(scene).script(scene)
            finally:
                outcome.duration_s = round(rig.bench.elapsed_s() - outcome.start_s, 1)
            mend(trial)
            trial.occasion = f"after {outcome.fault}"
            recovery_s = await self._recover(scene)
        except Failed as failure:
            outcome.violation = failure.offence
            self.outcomes.append(outcome)
            raise
        outcome.recovery_s = round(recovery_s, 2)
        self.outcomes.append(outcome)
        await trial.wait(2 * rig.options.period_s)  # the report of the tick that recovered is still to come
        rig.is_calm = True

    async def _recover(self, scene: Scene) -> float:
        rig, trial, (target, kind) = self.rig, self.trial, scene.trouble
        # A fault that took all the solar away calls for a look, which runs its course.
        await trial.until(lambda: rig.reason is not Reason.CHECKING_SOLAR, rig.options.paced_s(_LOOK_S))
        may_disobey, since_s = self._play(scene).may_disobey, trial.now_s()
        # A broadcast that stays away leaves control as it is, so here the daemon's word has to do.
        needs_broadcast = target == "broadcast" or kind == "clock_jump"

        def is_back() -> bool:
            return trial.in_control() and (not needs_broadcast or rig.heard_broadcast_s > since_s)

        def is_away() -> bool:
            return may_disobey and trial.awaits_retry()

        # A steady load that asks for power, so that a zero cannot be the right answer.
        trial.ask(rig.household.asked_kw if kind == "kill_while_charging" else self._modest_kw())
        rig.judge.watch_for_control()
        if not await trial.until(
            lambda: is_back() or is_away(), _GIVE_UP_AFTER_LIMITS * rig.options.recovery_limit_s
        ):
            raise Failed(None)
        recovery_s = trial.now_s() - since_s
        # A verdict may come after its cause has gone. It belongs to this fault until the battery has obeyed.
        if may_disobey and await trial.settle(lambda: trial.is_on_target() or is_away()) and is_away():
            scene.outcome.awaited_retry = True
            trial.ask(self._modest_kw())
            return await trial.demand_retry()
        return recovery_s
