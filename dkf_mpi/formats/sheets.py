"""Delimited text as a header and rows of cells, whatever its dialect."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.errors import InputError
from dkf_mpi.formats.dialects import DELIMITERS, Row, find_delimiter, find_header, split, trimmed
from dkf_mpi.formats.limits import LINE_CHARACTERS
from dkf_mpi.formats.numbers import decimal_mark, is_number, parse_number
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.text import open_text

_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2**22
SUMMARIES = frozenset({"total", "totals", "grand total", "subtotal", "sum", "mean", "average"})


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
    def of_labels(cls, path: Path, options: TableOptions, names: Sequence[str]) -> "Sheet":
        """A table of words, whose header is the first row that has these names."""
        lines = _sample(path, options, None)
        for delimiter in DELIMITERS:
            for line, cells in split(path, lines, delimiter):
                if set(names) <= {cell.strip().lower() for cell in cells}:
                    return cls(path, options.encoding, delimiter, ".", trimmed(cells), len(trimmed(cells)), line + 1)
        raise InputError(
            f"{path}: no header names the columns {' and '.join(names)}. Start with the line {','.join(names)}."
        )

    @classmethod
    def open(cls, path: Path, options: TableOptions, text: str | None = None) -> "Sheet":
        lines = _sample(path, options, text)
        delimiter = find_delimiter(path, lines) if text is None else "\t"
        rows = list(split(path, lines, delimiter))
        if not rows:
            raise InputError(f"{path}: the file is empty. Copy or export it again.")
        header, data = find_header(path, rows, lines, delimiter)
        if not data and len(rows) > 2:
            raise InputError(f"{path}: no row holds a number. Give each value or coordinate a cell of its own.")
        if not data:
            raise InputError(f"{path}: there is a header but no rows. Copy or export the file again.")
        if header and delimiter == " " and len(data[0][1]) == len(header) + 1 and ":" in data[0][1][1]:
            header = ["date", "time", *header[1:]]  # the space inside a label has split it
        width = len(header) if header else min(len(data[0][1]), max(len(trimmed(cells)) for _, cells in data))
        sheet = cls(path, options.encoding, delimiter, ".", header, width, data[0][0], text)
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
        for line, cells in split(self.path, lines, self.delimiter):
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

    def possible_thousands(self) -> str | None:
        """A cell such as 1.013, if the first rows have semicolons, no other decimals, and cells such as 998."""
        rows = itertools.islice(self.rows(), _SAMPLE_LINES if (self.delimiter, self.decimal) == (";", ".") else 0)
        first = None
        hundreds = False
        for cell in (cell.strip(" -") for _, cells in rows for cell in cells[1:]):
            if "." in cell and is_number(cell):
                if not re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell):
                    return None
                first = first or cell
            hundreds = hundreds or (len(cell) == 3 and cell.isdecimal())
        return first if hundreds else None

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
            rows = split(self.path, telling, self.delimiter) if self._contains(sign) else ()
            # A point in the first column may be part of a label, as in 01.2024.
            cells = (cell for _, row in rows for cell in row[self.width > 1 and "," not in row[0] :])
            decimal, doubtful = decimal_mark(cells)
        if doubtful:
            raise InputError(
                f"{self.path}: the comma in {doubtful!r} could mark decimals or thousands. "
                'Set tables.decimal to "," or to "." to say which mark the decimals have.'
            )
        return decimal

    def _contains(self, sign: str) -> bool:
        with self.body() as file:
            return any(sign in part for part in iter(lambda: file.read(_SAMPLE_CHARACTERS), ""))

    def complete_numbers(self, skipped: Sequence[int] = ()) -> Floats:
        """All rows, in a table that may have no gaps."""
        values = []
        columns = [column for column in range(self.width) if column not in skipped]
        for row in self.rows():
            values.append(self.numbers(row, columns))
            if np.isnan(values[-1]).any():
                column = columns[np.isnan(values[-1]).argmax()]
                raise InputError(f"{self.place(row[0], column)}: a number is missing or NaN. Fill it in.")
        return np.array(values)

    def place(self, line: int, column: int) -> str:
        name = f" ({self.header[column]})" if self.header else ""
        return f"{self.path}, line {line}, column {column + 1}{name}"


def _opened(path: Path, encoding: str | None, text: str | None) -> AbstractContextManager[IO[str]]:
    return open_text(path, encoding) if text is None else nullcontext(io.StringIO(text))


def _line(path: Path, file: IO[str]) -> str:
    line = file.readline(LINE_CHARACTERS)
    if len(line) == LINE_CHARACTERS:
        raise InputError(f"{path}: a line is past the limit of {LINE_CHARACTERS} characters. Save it as .npy.")
    return line


def _sample(path: Path, options: TableOptions, text: str | None) -> list[tuple[int, str]]:
    lines = []
    size = 0
    with _opened(path, options.encoding, text) as file:
        for number, line in enumerate(iter(lambda: _line(path, file), ""), 1):
            lines.append((number, line))
            size += len(line)
            if number >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and number >= 3):
                break
    return lines
