"""The owner's commands, checked in one place for the page and for Home Assistant."""

from collections import deque
from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, UnsetType, structs

from hil_controller.home.config import MAX_PRIVACY_WEIGHT
from hil_controller.home.view import HomeView

MAX_OPT_OUT_H = 168
MAX_CHANGES_A_MINUTE = 30  # each is a write to the SD card


class Command(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """What is left out stays as it is."""

    paused: bool | UnsetType = UNSET
    opt_out_h: Annotated[float, Meta(ge=0, le=MAX_OPT_OUT_H)] | UnsetType = UNSET  # 0 rejoins
    # None goes back to the config's weight.
    privacy_weight: Annotated[float, Meta(ge=0, le=MAX_PRIVACY_WEIGHT)] | UnsetType | None = UNSET


class TooManyChanges(Exception):
    def __init__(self) -> None:
        super().__init__(
            f"more than {MAX_CHANGES_A_MINUTE} changes in a minute; only a pause is accepted now"
        )


class Commander:
    """Applies commands, at a bounded rate."""

    def __init__(self, home: HomeView) -> None:
        self._home = home
        self._changed_s: deque[float] = deque(maxlen=MAX_CHANGES_A_MINUTE)
        self._stored = True

    async def apply(self, command: Command) -> bool:
        """False if the result could not be stored, and so will not survive a restart."""
        before = controls = self._home.controls
        if command.paused is not UNSET:
            controls = structs.replace(controls, paused=command.paused)
        if command.opt_out_h is not UNSET:
            until_wall_s = self._home.clock.wall_s() + command.opt_out_h * 3600 if command.opt_out_h else 0.0
            controls = structs.replace(controls, opt_out_until_wall_s=until_wall_s)
        if command.privacy_weight is not UNSET:
            controls = structs.replace(controls, privacy_weight=command.privacy_weight)
        if controls == before and self._stored:
            return True
        now_s = self._home.clock.monotonic_s()
        too_many = len(self._changed_s) == MAX_CHANGES_A_MINUTE and now_s - self._changed_s[0] < 60
        if too_many and not (controls.paused and not before.paused):
            raise TooManyChanges
        self._changed_s.append(now_s)
        self._stored = await self._home.set_controls(controls)
        return self._stored


def privacy_weight(home: HomeView) -> float:
    chosen = home.controls.privacy_weight
    return home.config.control.privacy_weight if chosen is None else chosen


def opt_out_left_s(home: HomeView) -> float:
    return max(0.0, home.controls.opt_out_until_wall_s - home.clock.wall_s())
