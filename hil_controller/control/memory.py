"""Checkpoints of a law: every array that its parts carry from one step to the next."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from hil_controller.control.law import LawSettings, LawState

STATE_VERSION = 1
_ESTIMATED = -1e9  # stands for a lag that is not configured


class Part:
    """Names in `KEPT` the array attributes that it carries between steps."""

    KEPT: ClassVar[tuple[str, ...]] = ()

    def accepts(self, kept: LawState) -> bool:
        """Whether these values, already of the right shape and finite, can be this part's."""
        return True

    def rebuild(self) -> None:
        """Recompute whatever follows from the kept arrays."""


class Checkpoints:
    def __init__(self, settings: LawSettings, parts: Mapping[str, Part]) -> None:
        self._parts = parts
        # What gives the kept numbers their meaning.
        lags_s = [
            _ESTIMATED if lag_s is None else lag_s for lag_s in (settings.meter_lag_s, settings.response_s)
        ]
        self._basis = np.hstack(
            [STATE_VERSION, settings.period_s, *lags_s, settings.bins_low_kw, settings.bins_high_kw],
            dtype=np.float64,
        )

    def save(self) -> LawState:
        state: LawState = {"basis": self._basis.copy()}
        for prefix, part in self._parts.items():
            state.update({f"{prefix}.{name}": getattr(part, name).copy() for name in part.KEPT})
        return state

    def load(self, state: LawState) -> None:
        own = self.save()
        if state.keys() != own.keys() or not np.array_equal(state["basis"], self._basis):
            raise ValueError("the saved state belongs to other control settings, or to another release")
        for name, array in own.items():
            saved = state[name]
            if saved.shape != array.shape or saved.dtype != array.dtype or not np.isfinite(saved).all():
                raise ValueError(f"the saved state's {name} does not fit these settings")
        kept = {
            prefix: {name: state[f"{prefix}.{name}"] for name in part.KEPT}
            for prefix, part in self._parts.items()
        }
        for prefix, part in self._parts.items():
            if not part.accepts(kept[prefix]):
                raise ValueError(f"the saved state's {prefix} is out of range")
        for prefix, part in self._parts.items():
            for name, saved in kept[prefix].items():
                setattr(part, name, saved.copy())
            part.rebuild()
