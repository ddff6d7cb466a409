"""Chosen columns of a large table. pandas reads the tidy stretches; any other is read cell by cell, which knows
every spelling and can name a fault."""

import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints
from dkf_mpi.formats.dialects import is_comment
from dkf_mpi.formats.headings import IdColumn
from dkf_mpi.formats.limits import require_entries
from dkf_mpi.formats.numbers import MISSING
from dkf_mpi.formats.sheets import SUMMARIES, Sheet

_CHARACTERS = 2**22  # in a stretch, at least
_WIDEST = 3000  # columns, past which pandas spends longer on each column than on its cells
_SMALL = 2**16  # characters, for which importing pandas takes longer than reading


class Words(NamedTuple):
    """A column of text, as each row's position in a list of its distinct cells."""

    codes: Ints
    cells: list[str]

    def only(self, rows: Flags) -> "Words":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Words(codes, [self.cells[code] for code in used])


class Columns(NamedTuple):
    lines: Ints
    words: list[Words]
    numbers: Floats


def read_columns(sheet: Sheet, textual: Sequence[int], numeric: Sequence[int], gaps: Sequence[str]) -> Columns:
    known: list[dict[str, int]] = [{} for _ in textual]
    parts = []
    count = 0
    for part in _stretches(sheet, textual, numeric, gaps):
        require_entries(str(sheet.path), count := count + part.numbers.size)
        codes = [
            np.array([seen.setdefault(cell.strip(), len(seen)) for cell in words.cells], np.int32)[words.codes]
            for seen, words in zip(known, part.words, strict=True)
        ]
        parts.append((part.lines, part.numbers, *codes))
    lines, numbers, *codes = map(np.concatenate, zip(*parts, strict=True))
    return Columns(lines, [Words(each, list(seen)) for each, seen in zip(codes, known, strict=True)], numbers)


def combined(columns: Sequence[Words]) -> tuple[Ints, list[tuple[str, ...]]]:
    """Each row's position in a list of the distinct combinations of its cells."""
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        _, first, codes = np.unique(codes * len(column.cells) + column.codes, return_index=True, return_inverse=True)
    return codes, list(zip(*([column.cells[code] for code in column.codes[first]] for column in columns), strict=True))


def padded_ids(parts: Sequence[Words], widths: Sequence[int]) -> Words:
    """One id from its parts, each with zeros in front up to its width."""
    if len(parts) == 1:
        return parts[0]
    codes, cells = combined(parts)
    ids, merged = np.unique(["".join(map(str.zfill, each, widths)) for each in cells], return_inverse=True)
    return Words(merged[codes], ids.tolist())


def read_ids(sheet: Sheet, columns: Sequence[IdColumn]) -> list[Words]:
    needed = list(dict.fromkeys(at for column in columns for at in column.parts))
    words = dict(zip(needed, read_columns(sheet, needed, [], ()).words, strict=True)) if needed else {}
    return [padded_ids([words[at] for at in column.parts], column.widths) for column in columns]


def _stretches(sheet: Sheet, textual: Sequence[int], numeric: Sequence[int], gaps: Sequence[str]) -> Iterator[Columns]:
    first = sheet.first_line
    size = max(_CHARACTERS, 10_000 * min(sheet.width, _WIDEST))
    with sheet.body() as file:
        while text := file.read(size) + sheet.rest_of_line(file):
            count = text.count("\n") + (not text.endswith("\n"))
            numbers = np.arange(first, first + count)
            first = first + count
            part = None
            quick = len(text) > _SMALL and sheet.width <= _WIDEST
            if quick:
                part = _tidy(sheet, text, numbers, textual, numeric, gaps)
            if part is None:
                lines = text.split("\n")[:count]
                kept = [at for at, line in enumerate(lines) if line.strip(" \t,;|") and not is_comment(line)]
                numbers = numbers[kept]
                lines = [lines[at] for at in kept]
                if quick and 0 < len(kept) < count:
                    part = _tidy(sheet, "\n".join(lines), numbers, textual, numeric, gaps)
            yield part or _cell_by_cell(sheet, lines, numbers, textual, numeric, gaps)


def _cell_by_cell(
    sheet: Sheet, lines: list[str], at: Ints, textual: Sequence[int], numeric: Sequence[int], gaps: Sequence[str]
) -> Columns:
    rows = list(sheet.checked(zip(at.tolist(), lines, strict=True)))
    numbers = np.array([sheet.numbers(row, numeric, gaps) for row in rows]).reshape(len(rows), len(numeric))
    words = [Words(np.arange(len(rows)), [cells[column] for _, cells in rows]) for column in textual]
    return Columns(np.array([line for line, _ in rows], np.int64), words, numbers)


def _tidy(
    sheet: Sheet, text: str, lines: Ints, textual: Sequence[int], numeric: Sequence[int], gaps: Sequence[str]
) -> Columns | None:
    """None unless pandas has certainly read what the careful way would."""
    import pandas as pd

    spaced = sheet.delimiter == " "
    lower = text.lower()
    # pandas would read true and false as 1 and 0, and end a cell at a null.
    if any(word in lower for word in ("true", "false", "\0")) or text.count('"') % 2:
        return None
    cells = len(text.split()) if spaced else text.count(sheet.delimiter) + len(lines)
    width, uneven = divmod(cells, len(lines))
    if uneven or width < sheet.width:
        return None
    absent = [spelling for word in MISSING for spelling in (word, word.upper(), word.title())] + ["NaN", *gaps]
    try:
        frame = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if spaced else sheet.delimiter,
            decimal=sheet.decimal,
            header=None,
            dtype=dict.fromkeys(range(width), np.dtype(object)) | dict.fromkeys(numeric, np.dtype(float)),
            na_values=absent if len(numeric) > 20 else dict.fromkeys(numeric, absent),  # a dict is slow if wide
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except ValueError:
        return None
    if frame.shape != (len(lines), width):
        return None
    words = {}
    for column in {*textual, 0, *range(sheet.width, width)} - set(numeric):
        codes, cells_found = pd.factorize(frame[column].to_numpy())
        words[column] = Words(codes, cells_found.tolist())
    numbers = frame[list(numeric)].to_numpy(float)
    odd = (
        np.isinf(numbers).any()
        or any(words[column].codes.min() < 0 for column in textual)
        or any(cell.strip() for column in range(sheet.width, width) for cell in words[column].cells)
        or any(not cell.strip() for column in textual[:1] for cell in words[column].cells)
        or (not textual and np.isnan(numbers).all(axis=1).any())
        or (0 in words and any(is_comment(cell) or cell.strip(" :").lower() in SUMMARIES for cell in words[0].cells))
    )
    return None if odd else Columns(lines, [words[column] for column in textual], numbers)
