"""The demo's running table. On a terminal its last row moves every second."""

import sys

from hil_controller.lab.demo.summary import Sample

_KEEP_EVERY = 5


class Progress:
    def __init__(self, duration_s: float) -> None:
        self._duration_s = duration_s
        self._rows = 0
        self._live = sys.stdout.isatty()

    def show(self, elapsed_s: float, sample: Sample) -> None:
        if not self._rows:
            print("A switched appliance shows on the feeder for about 3 s, until its home's battery answers.")
            print(f"\n{'time':>12}{'target':>11}{'feeder':>11}{'error':>11}{'no batteries':>15}")
        time = f"{elapsed_s:.0f}/{self._duration_s:.0f} s"
        row = (
            f"{time:>12}{sample.target_kw:8.2f} kW{sample.measured_kw:8.2f} kW"
            f"{sample.measured_kw - sample.target_kw:+8.2f} kW{sample.load_kw:12.2f} kW"
        )
        if self._rows % _KEEP_EVERY == 0:
            print(row, flush=True)
        elif self._live:
            print(row, end="\r", flush=True)
        self._rows += 1

    def clear(self) -> None:
        print("\r\033[K" if self._live else "", flush=True)
