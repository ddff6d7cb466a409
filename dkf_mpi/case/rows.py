"""Rows of readings or inputs that a program hands over one at a time, read as a run would read them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Floats, dense, first_true, listing
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.readings.series import without_marks
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import Labelled, Labels
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.numbers import parse_number
from dkf_mpi.formats.objects import as_pandas, read_object
from dkf_mpi.formats.sheets import Sheet


class RowReader:
    """With `missing` None, a row may have no gaps. Where nothing names the items, the first labelled row does."""

    def __init__(
        self, name: str, roster: Roster, missing: Sequence[float | str] | None, warn: Callable[[str], None]
    ) -> None:
        self._name = name
        self._roster = replace(roster, warnings=[], spare=False)
        self._missing = missing
        marks = (parse_number(mark) if isinstance(mark, str) else mark for mark in missing or ())
        self._marks = [mark for mark in marks if mark is not None]
        self._warn = warn
        self._warned: set[str] = set()

    def read(self, row: object) -> Floats:
        """A value for each item, with NaN in a gap."""
        name = self._name
        roster = self._roster
        given = read_object(name, self._without_text(row), ["values", ""])
        if isinstance(given, Sheet):
            raise InputError(f"{name}: expected one row of numbers. Give a Series, with the ids as its index.")
        given = given if isinstance(given, Labelled) else Labelled(dense(given))
        values = without_marks(np.ravel(given.values), self._marks)
        if (order := self._order(given.along(*range(given.values.ndim)))) is not None:
            values = np.where(order < 0, np.nan, values[order])
        while roster.warnings:
            if (warning := roster.warnings.pop(0)) not in self._warned:
                self._warned.add(warning)
                self._warn(warning)
        if len(values) != roster.size:
            raise InputError(f"{name}: {len(values)} values for {roster.size} {roster.items}. Give one for each.")
        if (at := first_true(np.isinf(values))) is not None:
            raise InputError(f"{name}: the value at index {at} is infinite. Correct it.")
        if self._missing is None and (at := first_true(np.isnan(values))) is not None:
            raise InputError(f"{name}: inputs can have no gaps. Fill in the one at index {at}.")
        return values

    def _order(self, labels: Labels) -> Array | None:
        """As in a table of readings, a sensor that the row does not name has no value."""
        roster = self._roster
        names = labels.ids(roster.ids)
        if not (names and roster.ids and len(names) < roster.size and roster.knows(names)):
            return roster.order(self._name, labels, defines=True, spare=True)
        found = np.array(positions(names, roster.ids))
        if found.min() < 0 or len(set(found)) < len(found):
            raise InputError(
                f"{self._name}: {listing(np.array(names)[found < 0] if found.min() < 0 else np.array(names))} are not "
                f"distinct ids of the {roster.items} in {roster.source}. Use those."
            )
        order = np.full(roster.size, -1)
        order[found] = np.arange(len(names))
        return order

    def _without_text(self, row: Any) -> Any:
        """Cells as a CSV reader gives them become numbers."""
        if (series := as_pandas(self._name, row)) is not None:
            textual = series.ndim == 1 and series.dtype.kind == "O"
            return series.astype(object).map(self._number) if textual else series
        if isinstance(row, np.ndarray) and row.dtype.kind in "OU" and not np.ma.isMaskedArray(row):
            row = row.ravel().tolist()
        return [self._number(cell) for cell in row] if isinstance(row, list | tuple) else self._number(row)

    def _number(self, cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        number = np.nan if cell.strip() in (self._missing or ()) else parse_number(cell)
        return cell if number is None else number
