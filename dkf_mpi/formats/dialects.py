"""How a text table is split into cells, and where its header stands."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import STATION_NAMES, TIME_NAMES, plain
from dkf_mpi.formats.numbers import MISSING, is_number

Row = tuple[int, list[str]]  # a line number and its cells

DELIMITERS = "\t;|, "
_COMMENT = ("#", "%", "//", '"#', "```")
_FIRST_NAMES = (*TIME_NAMES[:5], "year", *STATION_NAMES[:7])
_QUOTED = re.compile(r'"[^"]*"')
_RULE = re.compile(r"-{2,}|={2,}")
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # below the header of a USGS table
_DATE_START = re.compile(r"\d{1,4}[-/.]\d|\d\d?:\d\d|\d\d?\W[A-Za-z]{3,9}\W+\d\d|[A-Za-z]{3,9} \d\d?, \d{4}")


def is_comment(line: str) -> bool:
    start = line.lstrip()[:5].lower()
    return (start.startswith(_COMMENT) and not start.startswith("#n/a")) or start.startswith("sep=")


def split(path: Path, lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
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


def find_delimiter(path: Path, lines: list[tuple[int, str]]) -> str:
    """The first candidate that splits most rows. Commas and spaces also occur inside cells, so they must compete."""
    merits: dict[str, float] = {}
    for candidate in DELIMITERS:
        rows = list(split(path, lines, candidate))
        width = _usual_width(rows)
        if width > 1 and candidate not in ", ":
            if any(candidate in _QUOTED.sub("", line) for _, line in lines if not is_comment(line)):
                return candidate
            continue
        if width > 1 and not (merits and rows[-1][1][0].endswith(",")):
            even = [cells for _, cells in rows if len(cells) == width]
            numbers = np.mean([is_number(cell) for cells in even[-20:] for cell in cells[:50]])
            words = [cells for _, cells in rows if not any(map(is_number, cells[:50]))]
            merits[candidate] = numbers + len(even) / len(rows) + 0.5 * any(len(cells) == width for cells in words)
    return max(merits, key=merits.__getitem__, default=";")


def _holds_data(cells: list[str]) -> bool:
    return any(is_number(cell) for cell in cells[len(cells) > 1 :])


def _is_ornament(cells: list[str]) -> bool:
    """A row of gaps may be dashes too, but those are short."""
    cells = trimmed(cells)
    ruled = all(map(_RULE.fullmatch, cells)) and max(map(len, cells)) > 3
    return ruled or (len(cells) > 1 and all(map(_FIELD_FORMAT.fullmatch, cells)))


def find_header(
    path: Path, rows: list[Row], lines: list[tuple[int, str]], delimiter: str
) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows below it. Titles above it are dropped."""

    def labelled(cells: list[str]) -> bool:
        return is_number(cells[0]) or bool(_DATE_START.match(cells[0].strip()))

    rows = [row for at, row in enumerate(rows) if not (0 < at < 5 and _is_ornament(row[1]))]
    width = _usual_width(rows)
    if len(rows[0][1]) == width > 1 and is_number(rows[0][1][0]) and set(map(plain, rows[0][1])) & set(TIME_NAMES):
        return trimmed(rows[0][1]), rows[1:]  # the first sensor's name is a number
    titles = itertools.takewhile(lambda row: not labelled(row[1]), rows[:-1])
    named_rows = [at for at, (_, cells) in enumerate(titles) if len(cells) == width and plain(cells[0]) in _FIRST_NAMES]
    # A title may hold a number and look like a row, but then a name that headers start with comes after it.
    rows = rows[named_rows[0] :] if len(named_rows) == 1 else rows
    full = (i for i, (_, c) in enumerate(rows) if labelled(c) or (len(c) >= width - 1 and _holds_data(c)))
    first = next(full, len(rows))
    start = first  # rows of nothing but gaps are data too, if a whole row of names stands above them
    while start and all(c.strip().lower() in MISSING or _DATE_START.match(c.strip()) for c in rows[start - 1][1][1:]):
        start -= 1
    if start and len(trimmed(rows[start - 1][1])) == width > 1:
        first = start
    above = rows[first - 1][1] if first else []
    named = sum(bool(cell.strip()) for cell in above)
    if named > 1 or (named == 1 and len(above) <= 2 and len(above) == width and above[-1].strip()):
        fits = first == len(rows) or len(trimmed(above)) <= len(rows[first][1]) <= len(above) + 1
        if fits or labelled(rows[first][1]):
            return trimmed(above), rows[first:]
    if first < len(rows) and not labelled(rows[first][1]) and width > 1:
        return trimmed(rows[first][1]), rows[first + 1 :]  # the columns' names are numbers
    if first < len(rows) and rows[first][0] > 1:  # numpy.savetxt writes the header as a comment
        for _, cells in split(path, [(0, lines[rows[first][0] - 2][1].lstrip("#% "))], delimiter):
            if len(cells) == width and not labelled(cells):
                return trimmed(cells), rows[first:]
    return None, rows[first:]


def trimmed(cells: list[str]) -> list[str]:
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
