"""Writing synthetic households as ECO-format files."""

import gzip
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from hil_controller.common.errors import InputError
from sim_devices.loads import format_synthetic_eco, synthetic_load_kw


def write_synthetic_days(
    folder: Path, homes: int, days: int, first_date: date, *, seed: int, solar_kw: float, packed: bool
) -> Iterator[Path]:
    """Write `synthetic-NN/YYYY-MM-DD.csv`, yielding each path. No file that is there is replaced."""
    digits = max(2, len(str(homes)))
    paths = {
        (home, day): folder
        / f"synthetic-{home + 1:0{digits}}"
        / f"{first_date + timedelta(days=day)}.csv{'.gz' * packed}"
        for home in range(homes)
        for day in range(days)
    }
    try:
        if taken := next((path for path in paths.values() if path.exists()), None):
            raise InputError(f"{taken}: is already there; choose another folder")
        for (home, day), path in paths.items():
            raw = format_synthetic_eco(synthetic_load_kw(seed, home, day, solar_kw=solar_kw))
            path.parent.mkdir(parents=True, exist_ok=True)
            # Hidden until it is whole, so that a cut-off day is never read as one with a gap.
            draft = path.with_name(f".{path.name}")
            draft.write_bytes(gzip.compress(raw, compresslevel=4, mtime=0) if packed else raw)
            yield draft.replace(path)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
