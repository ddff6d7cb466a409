"""The baseline of a map: a mean, and the daily and yearly cycles that the record can tell."""

import numpy as np

from dkf_mpi.analysis.mapping.record import Record
from dkf_mpi.arrays import Floats
from dkf_mpi.case.readings.baseline import YEAR, waves
from dkf_mpi.formats.times import Times

HARMONICS = 2
_PHASES = 8  # parts of a period, each of which needs readings


def row_means(values: Floats) -> Floats:
    """NaN for an empty row."""
    counts = np.sum(~np.isnan(values), axis=1)
    return np.nansum(values, axis=1) / np.where(counts, counts, np.nan)


def cycle_periods(record: Record) -> list[float]:
    """In days. A cycle must come round about twice, with readings in all its parts."""
    if not record.times.are_dates:
        return []
    days = record.times.values / 86_400
    counts = np.sum(~np.isnan(record.values), axis=1)
    periods = []
    for period in (1.0, YEAR):
        by_phase = np.bincount((days / period * _PHASES // 1).astype(np.int64) % _PHASES, counts, _PHASES)
        if np.ptp(days[counts > 0]) > 1.9 * period and by_phase.min() > by_phase.mean() / 3:
            periods.append(period)
    return periods


def levels(values: Floats, times: Times, periods: list[float]) -> Floats:
    """At each step, by least squares, as [baseline] has it."""
    if not periods:
        return np.full(len(values), np.nanmean(values))
    shapes = waves(times.values[:, None] / 86_400 / np.array(periods), HARMONICS)
    weight = np.sqrt(np.sum(~np.isnan(values), axis=1))
    return shapes @ np.linalg.lstsq(shapes * weight[:, None], np.nan_to_num(row_means(values)) * weight)[0]
