"""The times of a run's steps, and their lengths where the readings come at uneven times."""

import numpy as np

from dkf_mpi.arrays import Floats
from dkf_mpi.case.keys.schema import Settings
from dkf_mpi.case.readings.axis import KEY, continued, stated_length
from dkf_mpi.case.readings.series import Series
from dkf_mpi.case.sources import Sources
from dkf_mpi.formats.times import Times

_ALIKE = 4  # a dt within this factor of the intervals is taken to be in their units


def clock_of(sources: Sources, settings: Settings, values: Series | None) -> tuple[Times | None, Floats | None]:
    """The steps' times, with the forecast's; and their lengths over model.dt, if those differ."""
    times = values and values.times
    step = settings.observations.time_step
    if values is None or not times or times.are_text or step == "row":
        return None, None
    every = times.values
    if settings.output.forecast:
        later = continued(values.name, times, settings.output.forecast, step, settings.tables.time_zone)
        every = np.concatenate([every, later.values])
    stretches = np.diff(every) / _length_of_dt(sources, settings, values, times) if values.uneven else None
    return Times(every, times.attributes), stretches


def _length_of_dt(sources: Sources, settings: Settings, values: Series, times: Times) -> float:
    """In the units of the readings' times."""
    if (step := settings.observations.time_step) is not None:
        return stated_length(values.name, times, step)[0]
    gaps = np.diff(times.values)
    dt = settings.model.usual_step
    assert dt is not None
    unset = "dt" not in settings.model.model_fields_set
    if not times.attributes and (unset or gaps.min() / _ALIKE <= dt <= gaps.max() * _ALIKE):
        length = dt
        taken = "They are taken to be in the model's own units"
    else:
        length = float(np.quantile(gaps, 0.5, method="lower"))
        taken = f"The usual interval, {length:g}{' seconds' * times.are_dates}, is taken to be model.dt"
    sources.warnings.append(
        f"{values.name}: the times advance unevenly, so each step is as long as its interval. {taken}. Set {KEY} to "
        'the interval that model.dt stands for, or to "row" to make all steps alike.'
    )
    return length
