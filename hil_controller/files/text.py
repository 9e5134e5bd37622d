"""A file's bytes into text: packing, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from hil_controller.files.options import Unreadable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"SQLite format": "a database",
    b"\xfd7zXZ": "packed with xz",
    b"BZh9": "packed with bzip2",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise Unreadable("is a folder, not a file" if path.is_dir() else "is not a regular file")
        if path.stat().st_size > limit:
            raise Unreadable(f"is larger than the limit of {limit >> 20} MiB")
        with path.open("rb") as file:
            return file.read(limit + 1)
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from None


def to_text(raw: bytes, limit: int) -> str:
    """Unpack and decode. Every line of the result ends in one newline."""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit + 1)
        except (OSError, EOFError, zlib.error):
            raise Unreadable("is a damaged or cut-off gzip file") from None
    if len(raw) > limit:
        raise Unreadable(f"unpacks to more than the limit of {limit >> 20} MiB")
    for magic, name in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise Unreadable(f"is {name}; save it as CSV")
    text = _decode(raw).rstrip("\x1a\0")
    if "\0" in text:
        raise Unreadable("holds binary data, not text", text.count("\n", 0, text.index("\0")) + 1)
    if not text.isascii():
        text = _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text))
    if "\r" in text:
        # Two returns and a newline are what Python's csv module writes on Windows when misused.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\n") + "\n"


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise Unreadable(f"is cut off, or is not the {encoding.upper()} text that it seems") from None
        # Digits and separators are the same in every legacy code page: only a heading can come out wrong.
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
