"""The hour that a local clock shows twice when summer time ends."""

from dataclasses import replace

import numpy as np

from dkf_mpi.case.readings.tables import Entries
from dkf_mpi.errors import InputError
from dkf_mpi.formats.times import Times


def with_second_passes(name: str, entries: Entries, warnings: list[str]) -> Entries:
    """Of a sensor's two rows at such a time, only the order of the table tells which is the later."""
    times = entries.times
    if times is None or times.again is None or times.ahead is None or not times.again.any():
        return entries
    assert entries.labels is not None
    sensor = np.zeros(len(entries.when), int) if entries.sensor is None else entries.sensor
    twice = times.again[entries.when] > 0
    later = np.zeros(len(twice), bool)
    alone = []
    for number in np.unique(sensor[twice]):
        own = sensor == number
        advance = np.diff(times.values[entries.when[own & ~twice]])
        rows = np.flatnonzero(own & twice)[:: -1 if np.any(advance < 0) else 1]
        _, first, counts = np.unique(times.values[entries.when[rows]], return_index=True, return_counts=True)
        alone += rows[first[counts == 1]].tolist()
        later[np.delete(rows, first)] = True
        if counts.max() > 1 and np.any(advance < 0) and np.any(advance > 0):
            row = rows[first[counts.argmax()]]
            raise InputError(
                f"{name}, {entries.place(row)}: {entries.labels[entries.when[row]]!r} comes twice as summer time ends, "
                "and the rows are in no order that tells which is which. Sort them, or write the offsets."
            )
    if alone:
        warnings.append(
            f"{name}, {entries.place(alone[0])}: the clocks showed {entries.labels[entries.when[alone[0]]]!r} twice, "
            "and it is taken as the first, in summer time. Write its offset to settle it."
        )
    repeated, position = np.unique(entries.when[later], return_inverse=True)
    when = entries.when.copy()
    when[later] = len(times.values) + position
    values = np.append(times.values, (times.values + times.again)[repeated])
    ahead = np.append(times.ahead, (times.ahead - times.again)[repeated])
    labels = entries.labels + [entries.labels[at] for at in repeated]
    return replace(entries, when=when, times=Times(values, times.attributes, ahead), labels=labels)
