"""A policy says what to do in each step of the coming day. These are stored with the plan."""

import msgspec


class _Steps(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    start_wall_s: int
    step_s: int
    is_guess: bool = False  # made with less than a day of history

    def __len__(self) -> int:
        raise NotImplementedError

    def step_at(self, wall_s: float) -> int | None:
        step = int((wall_s - self.start_wall_s) // self.step_s)
        return step if 0 <= step < len(self) else None


class Timetable(_Steps, frozen=True, kw_only=True, tag="timetable"):
    """One level a step, whatever the battery holds."""

    levels_kw: list[float]

    def __len__(self) -> int:
        return len(self.levels_kw)


class Thresholds(_Steps, frozen=True, kw_only=True, tag="thresholds"):
    """For cost alone: the energies at which what is stored becomes worth more, or less, than the prices."""

    # Buy below the first, store a surplus below the second, cover the house above the third, sell above
    # the fourth. Each is a state of charge in thousandths.
    permille: list[tuple[int, int, int, int]]

    def __len__(self) -> int:
        return len(self.permille)


class Ladder(_Steps, frozen=True, kw_only=True, tag="ladder"):
    """A few levels, and when to change between them, by step and by evenly spaced energies."""

    levels_kw: list[float]
    span_kwh: tuple[float, float]
    best: list[str]  # for each energy, the level to change to: "a" is the first
    keeps: list[list[int]]  # for each level, a bit for each energy at which a change is not worth its charge

    def __len__(self) -> int:
        return len(self.best)

    def level_kw(self, step: int, held_kw: float | None, energy_kwh: float | None) -> float:
        low_kwh, high_kwh = self.span_kwh
        share = 0.5 if energy_kwh is None else (energy_kwh - low_kwh) / (high_kwh - low_kwh)
        place = round(min(max(share, 0.0), 1.0) * (len(self.best[step]) - 1))
        if held_kw in self.levels_kw and self.keeps[step][self.levels_kw.index(held_kw)] >> place & 1:
            return held_kw
        return self.levels_kw[ord(self.best[step][place]) - ord("a")]


Policy = Timetable | Thresholds | Ladder
