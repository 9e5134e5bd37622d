"""A condition that is logged when it changes, and not while it lasts."""

import structlog

log = structlog.get_logger()

# A link that flaps at every tick must not fill the SD card.
_BURST, _REFILL_S = 20.0, 30.0


class LogAllowance:
    """A burst of lines, then one every half minute."""

    def __init__(self) -> None:
        self._lines = _BURST
        self._counted_at_s: float | None = None

    def take(self, now_s: float) -> bool:
        elapsed_s = 0.0 if self._counted_at_s is None else now_s - self._counted_at_s
        self._lines, self._counted_at_s = min(_BURST, self._lines + elapsed_s / _REFILL_S), now_s
        allowed = self._lines >= 1
        self._lines -= allowed
        return allowed


class Problem:
    def __init__(self, subject: str) -> None:
        self.text: str | None = None
        self._subject = subject
        self._logged: str | None = None
        self._allowance = LogAllowance()

    def set(self, text: str | None, now_s: float) -> None:
        self.text = text
        if text != self._logged and self._allowance.take(now_s):
            self._logged = text
            if text is None:
                log.info(f"{self._subject} recovered")
            else:
                log.warning(f"{self._subject} problem", cause=text)
