"""Places from a netCDF file, an xarray object or a DataFrame, as the table that says the same."""

import numpy as np

from dkf_mpi.arrays import Array, Sparse
from dkf_mpi.case.labels.roster import counts
from dkf_mpi.case.sources import Sources
from dkf_mpi.formats.headings import axis_columns, paired_columns
from dkf_mpi.formats.labelled import DIRECTIONS, Labelled, as_text, direction_of
from dkf_mpi.formats.objects import are_row_numbers, as_pandas, as_sheet
from dkf_mpi.formats.sheets import Sheet


def named_by_row_numbers(value: object, ids: list[str] | None) -> bool:
    """Whether these ids are a frame's index that may mean nothing."""
    frame = as_pandas("", value)
    return frame is not None and are_row_numbers(frame.index) and as_text(frame.index.to_numpy()) == ids


def in_order_warning(name: str, headings: list[str]) -> str:
    return (
        f"{name}: the columns {', '.join(headings)} are taken, in that order, as plain coordinates, not as degrees. "
        "Name them x, y and z to keep this, or lon and lat."
    )


def load_places(sources: Sources, key: str, value: object) -> Array | Sparse | Sheet:
    """An array if nothing in it is labelled. A table's ids, if it has any, come first."""
    name = sources.name(key, value)
    given = sources.load_labelled(key, value, places=True)
    if not isinstance(given, Labelled):
        return given
    if given.values.ndim not in (1, 2):
        return given.values
    import pandas as pd

    values = given.values.reshape(len(given.values), -1)
    rows = given.along(0)
    columns = given.along(1).ids() if given.values.ndim == 2 else None
    if given.values.ndim == 1 and (series := as_pandas(name, value)) is not None:
        columns = [str(series.name)]
    ids = rows.ids()
    if ids and given.values.ndim == 2 and all(map(direction_of, ids)):  # a row for each coordinate
        return load_places(sources, key, pd.DataFrame(values.T, columns=ids, index=columns))
    named = [columns[at] for axis in DIRECTIONS for at in axis_columns(columns, axis)] if columns else []
    if columns and not named and (pair := paired_columns(columns)):
        named = [columns[at] for at in pair[0]]
    if ids and counts(ids) and rows.heading:
        ids = None
    if not named and columns and len(columns) > 1 and not counts(columns):
        sources.warnings.append(in_order_warning(name, columns))
    if not named and (not ids or values.shape[1] > 3):
        return values
    table = pd.DataFrame(values, columns=columns if named else list("xyz")[: values.shape[1]])
    for direction in rows.coordinates.keys() - set(map(direction_of, table.columns)) if named else ():
        table[direction] = rows.places([direction])[:, 0]
    # A first column that is no coordinate would be taken for the ids.
    table = table[sorted(table.columns, key=lambda column: column not in named)]
    for heading, labels in rows.candidates.items() if ids else ():  # the readings may use any of them
        if labels.dtype.kind in "OSUT" and as_text(labels) != ids:
            table[f"{heading} too"] = as_text(labels)
    return as_sheet(name, table if not ids else table.set_index(pd.Index(np.array(ids), name="id")))
