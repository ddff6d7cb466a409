"""Delimited text as a header and rows of cells, whatever its dialect."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.numbers import MISSING, decimal_mark, is_number, parse_number
from dkf_mpi.case.schema import Tables
from dkf_mpi.case.text import open_text
from dkf_mpi.errors import InputError

Row = tuple[int, list[str]]  # a line number and its cells

_DELIMITERS = "\t;,| "
_COMMENT = ("#", "%", "//", '"#')
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 2**22
_SUMMARIES = frozenset({"total", "totals", "grand total", "subtotal", "sum", "mean", "average"})
_DATE_START = re.compile(r"\d{1,4}[-/.]\d")


@dataclass(frozen=True)
class Sheet:
    path: Path
    encoding: str | None
    delimiter: str
    decimal: str
    header: list[str] | None
    width: int
    first_line: int  # of the data

    @classmethod
    def of_labels(cls, path: Path, options: Tables, names: Sequence[str]) -> "Sheet":
        """A table of words, whose header is the first row that has these names."""
        lines = _sample(path, options)
        for delimiter in _DELIMITERS:
            for line, cells in _split(path, lines, delimiter):
                if set(names) <= {cell.strip().lower() for cell in cells}:
                    return cls(path, options.encoding, delimiter, ".", _trimmed(cells), len(_trimmed(cells)), line + 1)
        raise InputError(
            f"{path}: no header names the columns {' and '.join(names)}. Start with the line {','.join(names)}."
        )

    @classmethod
    def open(cls, path: Path, options: Tables) -> "Sheet":
        lines = _sample(path, options)
        delimiter = _delimiter(path, lines)
        rows = list(_split(path, lines, delimiter))
        if not rows:
            raise InputError(f"{path}: the file is empty. Copy or export it again.")
        header, data = _find_header(path, rows, lines, delimiter)
        if not data:
            raise InputError(f"{path}: there is a header but no rows. Copy or export the file again.")
        width = len(header or data[0][1])
        decimal, doubtful = decimal_mark(cell for _, cells in data for cell in cells[width > 1 :])
        if doubtful and not options.decimal:
            raise InputError(
                f"{path}: the comma in {doubtful!r} could mark decimals or thousands. "
                'Set tables.decimal to "," or to "." to say which mark the decimals have.'
            )
        return cls(path, options.encoding, delimiter, options.decimal or decimal, header, width, data[0][0])

    def rows(self) -> Iterator[Row]:
        with open_text(self.path, self.encoding) as file:
            lines = itertools.islice(enumerate(file, 1), self.first_line - 1, None)
            for line, cells in _split(self.path, lines, self.delimiter):
                if len(cells) < self.width or any(cell.strip() for cell in cells[self.width :]):
                    raise InputError(
                        f"{self.path}, line {line}: {len(cells)} columns where the table has {self.width}. "
                        "Complete the row (an empty cell is a gap), or copy the file again if it is truncated."
                    )
                if cells[0].strip(" :").lower() in _SUMMARIES:
                    raise InputError(
                        f"{self.path}, line {line}: {cells[0].strip()!r} is a summary, not data. Remove the row."
                    )
                yield line, cells[: self.width]

    def numbers(self, row: Row, start: int = 0, gaps: Sequence[str] = ()) -> Floats:
        """The cells from `start` on, with NaN for a gap."""
        line, cells = row[0], row[1][start:]
        if self.decimal == "." and "_" not in "".join(cells):
            try:
                values = np.array([cell or "nan" for cell in cells], float)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        parsed = [np.nan if cell.strip() in gaps else parse_number(cell, self.decimal) for cell in cells]
        if None in parsed:
            column = start + parsed.index(None)
            raise InputError(
                f"{self.place(line, column)}: {row[1][column].strip()!r:.40} is not a finite number. "
                "Correct it, or leave the cell empty for a gap."
            )
        return np.array(parsed, float)

    def complete_numbers(self, start: int = 0) -> Floats:
        """All rows, in a table that may have no gaps."""
        values = []
        for row in self.rows():
            values.append(self.numbers(row, start))
            if np.isnan(values[-1]).any():
                column = start + int(np.isnan(values[-1]).argmax())
                raise InputError(f"{self.place(row[0], column)}: a number is missing or NaN. Fill it in.")
        return np.array(values)

    def place(self, line: int, column: int) -> str:
        name = f" ({self.header[column]})" if self.header else ""
        return f"{self.path}, line {line}, column {column + 1}{name}"


def _sample(path: Path, options: Tables) -> list[tuple[int, str]]:
    with open_text(path, options.encoding) as file:
        lines = list(enumerate(itertools.islice(file.readlines(_SAMPLE_CHARACTERS), _SAMPLE_LINES), 1))
        lines += enumerate(itertools.islice(file, max(0, 3 - len(lines))), len(lines) + 1)
    return lines


def _split(path: Path, lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for number, line in lines:
        text = line.strip() if delimiter == " " else line.rstrip("\n\x1a")
        start = text.lstrip()[:5].lower()
        if (start.startswith(_COMMENT) and not start.startswith("#n/a")) or start.startswith("sep="):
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
    """The first candidate that splits most rows, unless it leaves numbers glued together."""
    widths = {}
    for candidate in _DELIMITERS:
        rows = list(_split(path, lines, candidate))
        if _usual_width(rows) > 1:
            widths[candidate] = rows
    if "," in widths and " " in widths and all(parse_number(cell, ",") is not None for cell in widths[" "][-1][1][1:]):
        glued = any(len(cell.split()) > 1 for _, cells in widths[","][-3:] for cell in cells)
        if glued and not any(cell.endswith(",") for cell in widths[" "][-1][1]):
            return " "
    return next(iter(widths), ";")


def _holds_data(cells: list[str]) -> bool:
    return any(is_number(cell) for cell in cells[len(cells) > 1 :])


def _find_header(
    path: Path, rows: list[Row], lines: list[tuple[int, str]], delimiter: str
) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows below it. Titles above it are dropped."""

    def labelled(cells: list[str]) -> bool:
        return is_number(cells[0]) or bool(_DATE_START.match(cells[0].strip()))

    width = _usual_width(rows)
    full = (i for i, (_, c) in enumerate(rows) if labelled(c) or (len(c) >= width - 1 and _holds_data(c)))
    first = next(full, len(rows))
    start = first  # rows of nothing but gaps are data too, if a whole row of names stands above them
    while start and all(cell.strip().lower() in MISSING for cell in rows[start - 1][1][1:]):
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
