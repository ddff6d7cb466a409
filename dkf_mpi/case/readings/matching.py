"""Which column of a series is whose, and which row of the inputs drives which step."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dkf_mpi.arrays import Ints, first_true, listing
from dkf_mpi.case.labels.roster import Roster, counts
from dkf_mpi.case.readings.series import Series
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import Labels
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.times import Times


def in_roster_order(series: Series, roster: Roster, listed: bool = False, scattered: bool = False) -> Series:
    """By id, or else by place. If the items have no ids, they take the columns' names.

    `listed` says that the user has given the columns' order, and `scattered` that the items' order is a random one.
    """
    names = series.columns
    along = None if listed else series.along
    roster.borrow_ids(None if listed else names)
    if names and roster.ids and roster.knows(names):
        return _by_id(series, roster, roster.ids)
    if along is not None and (order := roster.by_place(series.name, along)) is not None:
        series = _picked(series, order)
        if roster.ids is None and series.columns and not counts(series.columns):
            roster.adopt(series.name, series.columns)
        return replace(series, columns=roster.names or series.columns)
    if scattered:
        fault = f"{series.name}: nothing says where its columns are, and observations.fraction scatters the sensors"
        remedy = "Give H or stations in its place, or give the values coordinates"
        if along is not None and len(along.shape) > 1:
            raise InputError(f"{fault}. {remedy}.")
        roster.warnings.append(f"{fault}, which suits only values that simulate drew from this case. {remedy}.")
    if names and roster.names and not (series.labels is None and counts(names)):
        return _by_id(series, roster, roster.names)
    if names and not series.ordered:
        numbers = [str(number) for number in range(roster.size)]
        if -1 in positions(names, numbers):
            raise InputError(
                f"{series.name}: nothing says which sensor each of {listing(np.array(names))} is. "
                "List them in the sensors' order in observations.columns, or number them from 0."
            )
        return _by_id(series, roster, numbers)
    numbered = along is not None and along.heading
    if along is not None and along.axes and along.axes[0].name and not numbered:
        _warn_of_order(series, roster, along)
    if numbered:
        return replace(series, columns=None)
    if names and listed:
        roster.adopt(series.name, names)
    elif names and not roster.names and (order := roster.order(series.name, Labels.of(names), True)) is not None:
        return _picked(series, order)
    return replace(series, columns=roster.names or names)


def _warn_of_order(series: Series, roster: Roster, along: Labels) -> None:
    if roster.names:
        remedy = " Name one in observations.station_column." * (roster.items == "sensors")
        roster.warnings.append(
            f"{series.name}: no variable in it holds the ids of the {roster.items}, so its columns are taken in their "
            f"order.{remedy}"
        )
    elif len(along.shape) > 1:
        axes = ", ".join(axis.name for axis in along.axes)
        roster.warnings.append(
            f"{series.name}: nothing ties its cells to the {roster.items}, so the axes {axes} are flattened as they "
            "are stored, the last one fastest"
        )


def _picked(series: Series, order: Ints) -> Series:
    return replace(series, picks=series.picks[order], columns=series.columns and [series.columns[at] for at in order])


def _by_id(series: Series, roster: Roster, ids: list[str]) -> Series:
    """A sensor without a column has no values."""
    names = series.columns or []
    if names == ids and len({name.casefold() for name in ids}) == len(ids):
        return replace(series, ordered=True, instruments=None)
    for given, what in ((names, f"{series.name}: the column"), (ids, f"{roster.source}: the id")):
        name, count = Counter(name.casefold() for name in given).most_common(1)[0]
        if count > 1:
            raise InputError(f"{what} {name!r} occurs {count} times. Give each its own name.")
    owners = np.array(positions(names, ids))
    sensors = roster.items == "sensors"
    if owners.min() < 0:
        strays = f"{series.name}: the columns {listing(np.array(names)[owners < 0])}"
        if sensors:
            raise InputError(
                f"{strays} name no station. Use the ids in {roster.source}, or list the columns to take in "
                "observations.columns"
                + "; or, if a column holds the stations, name it in observations.station_column" * series.ordered
                + "."
            )
        raise InputError(f"{strays} are not among the {roster.items}, which are {listing(np.array(ids))}. Use those.")
    if len(set(owners)) < len(owners):
        raise InputError(f"{series.name}: two columns name the station {ids[np.bincount(owners).argmax()]}. Keep one.")
    picks = np.full(len(ids), -1)
    picks[owners] = series.picks
    if not sensors and picks.min() < 0:
        raise InputError(f"{series.name}: it has no column {listing(np.array(ids)[picks < 0])}. Add it.")
    return replace(series, picks=picks, columns=ids, ordered=True, instruments=None)


def in_step_with(inputs: Series, values: Series | None, warnings: list[str]) -> Series:
    """Inputs whose times cover the readings' go by time. Others are paired by row."""
    times = values.times if values else None
    driven = inputs.times
    if not times or not driven or driven.attributes != times.attributes or times.are_text or driven.are_text:
        return inputs
    shared = min(len(times.values), len(driven.values))
    if (row := first_true(times.values[:shared] != driven.values[:shared])) is None:
        return inputs
    start = first_true(driven.values == times.values[0])
    needed = times.values[:-1]
    if start and np.array_equal(driven.values[start : start + len(needed)], needed):
        warnings.append(f"{inputs.name}: its {start} rows before {times.shown(times.values[0])} are not used")
        later = Times(driven.values[start:], driven.attributes)
        return replace(inputs, rows=inputs.rows[start:], times=later, labels=inputs.labels and inputs.labels[start:])
    warnings.append(
        f"{inputs.name}: row {row} is at {driven.shown(driven.values[row])}, and in the observations at "
        f"{times.shown(times.values[row])}, yet their rows are paired by number."
    )
    return inputs
