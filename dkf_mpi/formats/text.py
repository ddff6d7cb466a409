"""The one place that opens the user's files and decodes their text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from dkf_mpi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 2**20


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """Unpacks gzip on the way."""
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Paths in a case are relative to the case file.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the compressed file is truncated or damaged. Copy it again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    """Any line ending reads as a newline."""
    with open_binary(path) as file:
        encoding = encoding or _detect_encoding(path, file.read(_SAMPLE))
        file.seek(0)
        try:
            # A stray byte can spoil a label, or make a number fail loudly; it cannot change a number.
            text = io.TextIOWrapper(file, encoding, errors="replace")
        except LookupError:
            raise InputError(f"tables.encoding: {encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None
        with text:
            yield text


def _detect_encoding(path: Path, sample: bytes) -> str:
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if sample[start::2].count(0) > len(sample) / 4 and not sample[1 - start :: 2].count(0):
            return encoding
    if b"\0" in sample:
        raise InputError(f"{path}: this is not text, nor a binary format known here. Save it as CSV or .npy.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
