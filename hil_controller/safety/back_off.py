"""A wait that doubles while its cause keeps coming back."""

from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class BackOff:
    length_s: float = 0.0
    ends_s: float | None = None

    def begin(self, now_s: float, first_s: float, longest_s: float) -> None:
        relapse = self.ends_s is not None and now_s - self.ends_s < longest_s
        self.length_s = min(max(2 * self.length_s, first_s), longest_s) if relapse else first_s
        self.ends_s = now_s + self.length_s

    def is_running(self, now_s: float) -> bool:
        return self.ends_s is not None and now_s < self.ends_s
