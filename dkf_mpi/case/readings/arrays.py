"""Readings from an array, or from a netCDF variable with its times and its stations' ids."""

import numpy as np

from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.tables import Entries
from dkf_mpi.errors import InputError
from dkf_mpi.formats.names import positions
from dkf_mpi.formats.netcdf import Labelled


def array_entries(name: str, given: Labelled, keys: Columns, ids: list[str] | None, warnings: list[str]) -> Entries:
    for key in (key for key in ("time_column", "value_column") if getattr(keys, key)):
        raise InputError(f'observations.{key}: {name} is not a table. Leave the key out; "FILE:NAME" picks an array.')
    array = np.moveaxis(given.values, given.time_axis, 0) if given.times else given.values
    if not array.size or (array.ndim not in (1, 2) and given.times is None):
        raise InputError(f"{name}: the shape is {array.shape}. Give a row a step and a column a series.")
    values = array.reshape(len(array), -1)
    names = _station_ids(name, given, keys.station_column, ids)
    if ids and not names and (given.times or given.labels):
        warnings.append(
            f"{name}: no variable in it holds the stations' ids, so its columns are taken in their order. "
            "Name one in observations.station_column."
        )
    return Entries(values, np.arange(len(values)), given.times, None, names, None, "index {}".format)


def _station_ids(name: str, given: Labelled, variable: str | None, ids: list[str] | None) -> list[str] | None:
    """The named variable; or the first that holds known ids; or the first that is called an id."""
    labels = list(given.labels.values())
    if variable is not None:
        (at,) = positions([variable], list(given.labels))
        if at < 0:
            found = ", ".join(given.labels) or "none"
            raise InputError(f"observations.station_column: {name} has no {variable!r}. Along its stations: {found}.")
        return labels[at]
    for at, names in enumerate(labels):
        known = set(positions(names, ids or [])) - {-1}
        if len(known) >= (1 if at < given.declared else len(names)):
            return names
    return labels[0] if given.declared else None
