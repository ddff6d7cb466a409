"""Delimited text as a header and rows of cells, whatever its dialect."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.limits import LINE_CHARACTERS
from dkf_mpi.case.names import STATION_NAMES, TIME_NAMES, plain
from dkf_mpi.case.numbers import MISSING, decimal_mark, is_number, parse_number
from dkf_mpi.case.schema import Tables
from dkf_mpi.case.text import open_text
from dkf_mpi.errors import InputError

Row = tuple[int, list[str]]  # a line number and its cells

_DELIMITERS = "\t;|, "
_COMMENT = ("#", "%", "//", '"#', "```")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 2**22
_FIRST_NAMES = (*TIME_NAMES[:5], "year", *STATION_NAMES[:7])
SUMMARIES = frozenset({"total", "totals", "grand total", "subtotal", "sum", "mean", "average"})
_DATE_START = re.compile(r"\d{1,4}[-/.]\d|\d\d?:\d\d|\d\d?\W[A-Za-z]{3,9}\W+\d\d|[A-Za-z]{3,9} \d\d?, \d{4}")


@dataclass(frozen=True)
class Sheet:
    path: Path
    encoding: str | None
    delimiter: str
    decimal: str
    header: list[str] | None
    width: int
    first_line: int  # of the data
    text: str | None = None  # in place of the file's own, for a spreadsheet

    @classmethod
    def of_labels(cls, path: Path, options: Tables, names: Sequence[str]) -> "Sheet":
        """A table of words, whose header is the first row that has these names."""
        lines = _sample(path, options, None)
        for delimiter in _DELIMITERS:
            for line, cells in _split(path, lines, delimiter):
                if set(names) <= {cell.strip().lower() for cell in cells}:
                    return cls(path, options.encoding, delimiter, ".", _trimmed(cells), len(_trimmed(cells)), line + 1)
        raise InputError(
            f"{path}: no header names the columns {' and '.join(names)}. Start with the line {','.join(names)}."
        )

    @classmethod
    def open(cls, path: Path, options: Tables, text: str | None = None) -> "Sheet":
        lines = _sample(path, options, text)
        delimiter = _delimiter(path, lines) if text is None else "\t"
        rows = list(_split(path, lines, delimiter))
        if not rows:
            raise InputError(f"{path}: the file is empty. Copy or export it again.")
        header, data = _find_header(path, rows, lines, delimiter)
        if not data:
            raise InputError(f"{path}: there is a header but no rows. Copy or export the file again.")
        if header and delimiter == " " and len(data[0][1]) == len(header) + 1 and ":" in data[0][1][1]:
            header = ["date", "time", *header[1:]]  # the space inside a label has split it
        sheet = cls(path, options.encoding, delimiter, ".", header, len(header or data[0][1]), data[0][0], text)
        return replace(sheet, decimal=options.decimal or sheet._decimal_mark())

    @contextmanager
    def body(self) -> Iterator[IO[str]]:
        """The text from the first row of data on."""
        with _opened(self.path, self.encoding, self.text) as file:
            for _ in range(self.first_line - 1):
                file.readline()
            yield file

    def rest_of_line(self, file: IO[str]) -> str:
        return _line(self.path, file)

    def rows(self) -> Iterator[Row]:
        with self.body() as file:
            yield from self.checked(enumerate(iter(lambda: self.rest_of_line(file), ""), self.first_line))

    def checked(self, lines: Iterable[tuple[int, str]]) -> Iterator[Row]:
        for line, cells in _split(self.path, lines, self.delimiter):
            if len(cells) < self.width or any(cell.strip() for cell in cells[self.width :]):
                raise InputError(
                    f"{self.path}, line {line}: {len(cells)} columns where the table has {self.width}. "
                    "Complete the row (an empty cell is a gap), or copy the file again if it is truncated."
                )
            if cells[0].strip(" :").lower() in SUMMARIES:
                raise InputError(
                    f"{self.path}, line {line}: {cells[0].strip()!r} is a summary, not data. Remove the row."
                )
            yield line, cells[: self.width]

    def holds_numbers(self, column: int) -> bool:
        """Judged by the first rows."""
        return any(is_number(cells[column]) for _, cells in itertools.islice(self.rows(), _SAMPLE_LINES))

    def numbers(self, row: Row, columns: Sequence[int], gaps: Sequence[str] = ()) -> Floats:
        """These cells, with NaN for a gap."""
        cells = [row[1][column] for column in columns]
        if self.decimal == "." and "_" not in "".join(cells):
            try:
                values = np.array([cell or "nan" for cell in cells], float)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        parsed = [np.nan if cell.strip() in gaps else parse_number(cell, self.decimal) for cell in cells]
        if None in parsed:
            column = columns[parsed.index(None)]
            raise InputError(
                f"{self.place(row[0], column)}: {row[1][column].strip()!r:.40} is not a finite number. "
                "Correct it, or leave the cell empty for a gap."
            )
        return np.array(parsed, float)

    def _decimal_mark(self) -> str:
        """From the first cell that settles it, however far down that is."""
        with self.body() as file:
            lines = enumerate(iter(lambda: self.rest_of_line(file), ""), self.first_line)
            sign = '"' if self.delimiter == "," else ","
            telling = ((number, line) for number, line in lines if sign in line or "." in line)
            rows = _split(self.path, telling, self.delimiter) if self._contains(sign) else ()
            decimal, doubtful = decimal_mark(cell for _, cells in rows for cell in cells[self.width > 1 :])
        if doubtful:
            raise InputError(
                f"{self.path}: the comma in {doubtful!r} could mark decimals or thousands. "
                'Set tables.decimal to "," or to "." to say which mark the decimals have.'
            )
        return decimal

    def _contains(self, sign: str) -> bool:
        with self.body() as file:
            return any(sign in part for part in iter(lambda: file.read(_SAMPLE_CHARACTERS), ""))

    def complete_numbers(self, start: int = 0) -> Floats:
        """All rows, in a table that may have no gaps."""
        values = []
        for row in self.rows():
            values.append(self.numbers(row, range(start, self.width)))
            if np.isnan(values[-1]).any():
                column = start + int(np.isnan(values[-1]).argmax())
                raise InputError(f"{self.place(row[0], column)}: a number is missing or NaN. Fill it in.")
        return np.array(values)

    def place(self, line: int, column: int) -> str:
        name = f" ({self.header[column]})" if self.header else ""
        return f"{self.path}, line {line}, column {column + 1}{name}"


def is_comment(line: str) -> bool:
    start = line.lstrip()[:5].lower()
    return (start.startswith(_COMMENT) and not start.startswith("#n/a")) or start.startswith("sep=")


def _opened(path: Path, encoding: str | None, text: str | None) -> AbstractContextManager[IO[str]]:
    return open_text(path, encoding) if text is None else nullcontext(io.StringIO(text))


def _line(path: Path, file: IO[str]) -> str:
    line = file.readline(LINE_CHARACTERS)
    if len(line) == LINE_CHARACTERS:
        raise InputError(f"{path}: a line is past the limit of {LINE_CHARACTERS} characters. Save it as .npy.")
    return line


def _sample(path: Path, options: Tables, text: str | None) -> list[tuple[int, str]]:
    lines, size = [], 0
    with _opened(path, options.encoding, text) as file:
        for number, line in enumerate(iter(lambda: _line(path, file), ""), 1):
            lines.append((number, line))
            size += len(line)
            if number >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and number >= 3):
                break
    return lines


def _split(path: Path, lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for number, line in lines:
        text = line.strip() if delimiter == " " else line.rstrip("\n\x1a")
        if is_comment(text):
            continue
        if '"' not in text:
            cells = text.split(None if delimiter == " " else delimiter)
        else:
            try:
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}. Check its quotes.") from None
        if any(cell.strip() for cell in cells):
            yield number, cells


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _delimiter(path: Path, lines: list[tuple[int, str]]) -> str:
    """The first candidate that splits most rows. Commas and spaces also occur inside cells, so they must compete."""
    merits: dict[str, float] = {}
    for candidate in _DELIMITERS:
        rows = list(_split(path, lines, candidate))
        width = _usual_width(rows)
        if width > 1 and candidate not in ", ":
            return candidate
        if width > 1 and not (merits and rows[-1][1][0].endswith(",")):
            even = [cells for _, cells in rows if len(cells) == width]
            numbers = np.mean([is_number(cell) for cells in even[-20:] for cell in cells[:50]])
            words = [cells for _, cells in rows if not any(map(is_number, cells[:50]))]
            merits[candidate] = numbers + len(even) / len(rows) + 0.5 * any(len(cells) == width for cells in words)
    return max(merits, key=merits.__getitem__, default=";")


def _holds_data(cells: list[str]) -> bool:
    return any(is_number(cell) for cell in cells[len(cells) > 1 :])


def _find_header(
    path: Path, rows: list[Row], lines: list[tuple[int, str]], delimiter: str
) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows below it. Titles above it are dropped."""

    def labelled(cells: list[str]) -> bool:
        return is_number(cells[0]) or bool(_DATE_START.match(cells[0].strip()))

    width = _usual_width(rows)
    titles = itertools.takewhile(lambda row: not labelled(row[1]), rows[:-1])
    named_rows = [at for at, (_, cells) in enumerate(titles) if len(cells) == width and plain(cells[0]) in _FIRST_NAMES]
    # A title may hold a number and look like a row, but then a name that headers start with comes after it.
    rows = rows[named_rows[0] :] if len(named_rows) == 1 else rows
    full = (i for i, (_, c) in enumerate(rows) if labelled(c) or (len(c) >= width - 1 and _holds_data(c)))
    first = next(full, len(rows))
    start = first  # rows of nothing but gaps are data too, if a whole row of names stands above them
    while start and all(c.strip().lower() in MISSING or _DATE_START.match(c.strip()) for c in rows[start - 1][1][1:]):
        start -= 1
    if start and len(_trimmed(rows[start - 1][1])) == width > 1:
        first = start
    above = rows[first - 1][1] if first else []
    named = sum(bool(cell.strip()) for cell in above)
    if named > 1 or (named == 1 and len(above) <= 2 and len(above) == width and above[-1].strip()):
        fits = first == len(rows) or len(_trimmed(above)) <= len(rows[first][1]) <= len(above) + 1
        if fits or labelled(rows[first][1]):
            return _trimmed(above), rows[first:]
    if first < len(rows) and not labelled(rows[first][1]) and width > 1:
        return _trimmed(rows[first][1]), rows[first + 1 :]  # the columns' names are numbers
    if first < len(rows) and rows[first][0] > 1:  # numpy.savetxt writes the header as a comment
        for _, cells in _split(path, [(0, lines[rows[first][0] - 2][1].lstrip("#% "))], delimiter):
            if len(cells) == width and not labelled(cells):
                return _trimmed(cells), rows[first:]
    return None, rows[first:]


def _trimmed(cells: list[str]) -> list[str]:
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
