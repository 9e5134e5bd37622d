"""Finding the day files in a folder or a zip archive, among whatever else is there."""

import contextlib
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

MAX_ENTRIES = 20_000

_DATA_NAME = re.compile(r".+\.(csv|tsv|mat|gz)", re.IGNORECASE)
_ECO_NAME = re.compile(r"(\d{4}-\d\d-\d\d)\.(csv|mat)(\.gz)?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ECO_COPY = re.compile(r"\d{4}-\d\d-\d\d .*")
_ECO_EXTRAS = re.compile(r"\d\d_(plugs|occupancy)_")
_ECO_GAP_ROW = re.compile(rb"(-1(\.0*)?([,;\t].*)?)?\s*")
_ECO_ROWS = 86_400
_ECO_ROW_BYTES = 512
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, KeyError, ValueError)


class LoadError(ValueError):
    """The cause, and the line if there is one. The caller names the file."""


@dataclass(frozen=True)
class DayFile:
    name: str
    """Its path from the folder that was searched."""
    path: Path
    member: str | None = None
    is_blank: bool = False
    """An ECO day in which the meter recorded nothing."""

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path}:{self.member}"

    def read(self, limit: int) -> bytes:
        too_large = LoadError(f"is larger than the limit of {limit >> 20} MiB")
        try:
            if self.member is None:
                if self.path.stat().st_size > limit:
                    raise too_large
                return self.path.read_bytes()
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
                if archive.getinfo(self.member).file_size > limit:
                    raise too_large
                return file.read(limit)
        except LoadError:
            raise
        except OSError as error:
            raise LoadError(f"cannot be read: {error.strerror or error}") from None
        except _ZIP_ERRORS:
            raise LoadError("cannot be unpacked: the archive is damaged or encrypted") from None


def find_day_files(path: Path) -> tuple[list[DayFile], list[str]]:
    """The day files at `path` in name order, and the names of the strays that were left out."""
    try:
        path.stat()
        if path.is_file() and not _is_archive(path):
            return [DayFile(path.name, path)], []
        if not path.is_dir() and not path.is_file():
            raise LoadError("is not a regular file")
        found = []
        for entry in _walk(path) if path.is_dir() else _members(path, ""):
            found.append(entry)
            if len(found) > MAX_ENTRIES:
                raise LoadError(f"holds more than the limit of {MAX_ENTRIES:,} files")
    except OSError as error:
        raise LoadError(f"cannot be read: {error.strerror or error}") from None
    days = _without_strays(sorted((entry for entry in found if not _is_hidden(entry.name)), key=_by_name))
    if not days:
        raise LoadError("holds no day files (.csv, .tsv, .txt, .gz or .mat)")
    kept = set(days)
    strays = sorted(entry.name for entry in found if entry not in kept)
    if all(day.is_blank for day in days):
        return days, strays  # reading the first will name the cause
    blanks = [f"{day.name} (no reading)" for day in days if day.is_blank]
    return [day for day in days if not day.is_blank], blanks + strays


def _by_name(entry: DayFile) -> str:
    return entry.name


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) for part in PurePosixPath(name).parts)


def _is_blank(name: str, source: Path | zipfile.ZipFile, member: str = "") -> bool:
    """Days are parsed only when drawn, which is too late to leave one out. This stops at any reading."""
    if _ECO_NAME.fullmatch(PurePosixPath(name).name):
        with (
            contextlib.suppress(OSError, *_ZIP_ERRORS),
            source.open("rb") if isinstance(source, Path) else source.open(member) as file,
        ):
            for _ in range(_ECO_ROWS + 1):
                row = file.readline(_ECO_ROW_BYTES)
                if not row or not _ECO_GAP_ROW.fullmatch(row):
                    return not row
    return False


def _walk(root: Path) -> Iterator[DayFile]:
    for folder, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(folder, name) for name in names):
            name = path.relative_to(root).as_posix()
            if not path.is_file():
                continue
            if _is_archive(path) and not _is_hidden(name):
                yield from _members(path, f"{name}/")
            else:
                yield DayFile(name, path, is_blank=_is_blank(name, path))


def _members(path: Path, prefix: str) -> Iterator[DayFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            for member in (member.filename for member in archive.infolist() if not member.is_dir()):
                name = prefix + member.removeprefix("./")
                yield DayFile(name, path, member, _is_blank(name, archive, member))
    except _ZIP_ERRORS:
        raise LoadError(f"{prefix[:-1]} is not a zip archive, or is cut off".lstrip()) from None


def _without_strays(entries: list[DayFile]) -> list[DayFile]:
    def base(entry: DayFile) -> str:
        return PurePosixPath(entry.name).name

    days = [entry for entry in entries if _DATA_NAME.fullmatch(base(entry))]
    days = days or [entry for entry in entries if re.fullmatch(r"(?i)(?!readme).+\.txt", base(entry))]
    days = [entry for entry in days if not _ECO_EXTRAS.search(entry.name)] or days
    if not any(_ECO_NAME.fullmatch(base(entry)) for entry in days):
        return days
    # A house's day counts once, though it may be there both zipped and unpacked, or in both editions.
    unique: dict[object, DayFile] = {}
    for entry in days:
        house = re.search(r"(?:^|/)(\d\d)_sm_[^/]*/\1/[^/]*$", entry.name)
        if dated := _ECO_NAME.fullmatch(base(entry)):
            unique.setdefault((house[1] if house else PurePosixPath(entry.name).parent, dated[1]), entry)
        elif _DATE.search(base(entry)) and not _ECO_COPY.fullmatch(base(entry)):
            unique[entry] = entry
    return list(unique.values())
