"""The format of the ECO data set (Beckel and others, ETH Zurich): a file a day, a row a second."""

import io
import re
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sim_devices.loads.sources import LoadError

DAY_S = 86_400
COLUMNS = 16
MISSING = -1.0
# The format has no room for a label. No meter reads exactly this on all three phases, and unlike a
# file beside the data, it survives copying and renaming.
SYNTHETIC_VOLTS = 230.001

_VOLTAGES = slice(8, 11)
_PHASE_SHARES = (0.5, 0.3, 0.2)
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


@dataclass(frozen=True)
class EcoDay:
    power_kw: NDArray[np.float64]
    """86,400 values, NaN where missing."""
    synthetic: bool


def has_eco_layout(name: str, header: Sequence[str]) -> bool:
    """A meter's 16 columns or, under a date's name, a plug's one. A missing heading is empty."""
    if len(header) == COLUMNS:
        return not any(header) or header[0].lower() == "powerallphases"
    return list(header) == [""] and re.search(r"\d{4}-\d\d-\d\d", name) is not None


def read_eco_rows(power_w: NDArray[np.float64], first_row: Sequence[str]) -> EcoDay:
    """The CSV edition, from its first column and its first row."""
    volts = [cell.replace(",", ".") for cell in first_row[_VOLTAGES]]
    return _day(power_w, synthetic=volts == [str(SYNTHETIC_VOLTS)] * 3)


def parse_eco_mat(raw: bytes, limit: int) -> EcoDay:
    """The MATLAB edition: one struct, whose fields are the columns."""
    from scipy.io import loadmat

    _refuse_large_mat(raw, limit)
    try:
        variables = loadmat(io.BytesIO(raw), simplify_cells=True)
    except NotImplementedError:
        raise LoadError("is a MATLAB 7.3 file; save it with -v7") from None
    except Exception:  # scipy raises a dozen kinds for a damaged file
        raise LoadError("is not a MATLAB file, or is damaged") from None
    for fields in (value for value in variables.values() if isinstance(value, dict)):
        power_w = np.asarray(fields.get("powerallphases", fields.get("consumption")))
        if power_w.dtype.kind in "fiu":
            volts = [np.ravel(fields.get(f"voltagel{phase}", 0))[:1].tolist() for phase in (1, 2, 3)]
            return _day(power_w.astype(np.float64).ravel(), synthetic=volts == [[SYNTHETIC_VOLTS]] * 3)
    raise LoadError("holds no struct with numbers in a field 'powerallphases'")


def format_synthetic_eco(power_kw: NDArray[np.float64]) -> bytes:
    """A day as 16 columns, marked as synthetic. The phases are fixed shares of the total."""
    tenths, rows = np.unique(np.round(power_kw * 10_000).astype(int), return_inverse=True)
    texts = []
    for total_w in (tenths / 10).tolist():
        total_w = -1.1 if total_w == MISSING else total_w
        phases_w = [round(total_w * share, 2) for share in _PHASE_SHARES]
        amps = [round(abs(watts) / SYNTHETIC_VOLTS, 3) for watts in phases_w]
        neutral = round((amps[0] - amps[2]) * 0.88, 3)
        angles = [240, 120, *[0 if total_w >= 0 else 180] * 3]
        cells = (total_w, *phases_w, neutral, *amps, *[SYNTHETIC_VOLTS] * 3, *angles)
        texts.append(",".join(f"{cell:.9g}" for cell in cells) + "\n")
    return "".join(texts[row] for row in rows.tolist()).encode()


def _day(power_w: NDArray[np.float64], synthetic: bool) -> EcoDay:
    if len(power_w) > DAY_S:
        raise LoadError(f"has {len(power_w):,} rows, more than the {DAY_S:,} of a day")
    if len(power_w) > 100 and (np.diff(power_w) > 0).all():
        raise LoadError("has the layout of an ECO file, but its first column only rises; give it a header")
    if (beyond := np.abs(power_w) > 1e9).any():
        raise LoadError(f"second {beyond.argmax()}: the power is beyond any meter's range")
    power_kw = np.full(DAY_S, np.nan)
    power_kw[: len(power_w)] = np.where(power_w == MISSING, np.nan, power_w / 1000)
    return EcoDay(power_kw, synthetic)


def _refuse_large_mat(raw: bytes, limit: int) -> None:
    """scipy would unpack a compressed variable whatever its size."""
    layout = "<II" if raw[126:_MAT_HEADER_BYTES] == b"IM" else ">II"
    start, room = _MAT_HEADER_BYTES, limit
    while start + 8 <= len(raw):
        kind, size = struct.unpack_from(layout, raw, start)
        start += 8 + size
        if size == 0:
            return
        if kind == _MAT_COMPRESSED:
            try:
                room -= len(zlib.decompressobj().decompress(raw[start - size : start], room + 1))
            except zlib.error:
                return
            if room < 0:
                raise LoadError(f"unpacks to more than the limit of {limit >> 20} MiB")
