"""The columns of a clean table, whose cells stay in the file's bytes until they are asked for."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray


class Cells(Sequence[str]):
    """A string for each cell would take most of the time and memory of reading a large file."""

    def __init__(self, raw: bytes, starts: NDArray[np.intp], ends: NDArray[np.intp]) -> None:
        self._raw, self._starts, self._ends = raw, starts, ends

    def __len__(self) -> int:
        return len(self._starts)

    @overload
    def __getitem__(self, rows: int) -> str: ...
    @overload
    def __getitem__(self, rows: slice) -> list[str]: ...
    def __getitem__(self, rows: int | slice) -> str | list[str]:
        if isinstance(rows, slice):
            return list(Cells(self._raw, self._starts[rows], self._ends[rows]))
        return self._raw[self._starts[rows] : self._ends[rows]].decode()

    def __iter__(self) -> Iterator[str]:
        bounds = zip(self._starts.data, self._ends.data, strict=True)
        return (self._raw[start:end].decode() for start, end in bounds)

    def joined_by_commas(self) -> str:
        # Stretches of the file to leave and to keep, in turn. Each cell keeps the mark that ends it.
        stretches = np.diff(np.column_stack((self._starts, self._ends + 1)).ravel(), prepend=0)
        is_kept = np.repeat(np.tile([False, True], len(self)), stretches)
        kept = np.frombuffer(self._raw, np.uint8, len(is_kept))[is_kept]
        kept[np.cumsum(stretches[1::2]) - 1] = ord(",")
        return bytes(kept[:-1]).decode()


def split_cells(raw: bytes, separator: str, width: int) -> list[Cells]:
    """Every line must have `width` cells and end in a line feed."""
    codes = np.frombuffer(raw, np.uint8)
    ends = np.flatnonzero((codes == ord(separator)) | (codes == ord("\n")))
    starts = np.append(0, ends[:-1] + 1)
    return [Cells(raw, starts[column::width], ends[column::width]) for column in range(width)]
