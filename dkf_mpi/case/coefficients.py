"""A velocity or a diffusivity that differs from place to place, and perhaps from step to step."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from dkf_mpi.arrays import Floats, first_true
from dkf_mpi.case.formulas import evaluate, on_nodes
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources, digest, is_path
from dkf_mpi.case.steps import names_steps
from dkf_mpi.errors import InputError
from dkf_mpi.formats.frames import Frames, frames_in_file, frames_of
from dkf_mpi.formats.times import Times, parse_times
from dkf_mpi.parallel.indexed import Indexed
from dkf_mpi.parallel.layout import even_runs

_FILE = re.compile(r"[:{]|\.[A-Za-z]{2}\w*$|\.h5$")


def _is_field(value: object) -> bool:
    """Whether it is neither a number nor a formula."""
    return bool(_FILE.search(value)) if isinstance(value, str) else not isinstance(value, int | float)


def read_coefficients(
    sources: Sources, key: str, values: Sequence[Any], nodes: Roster, axes: int
) -> Callable[[], tuple[Floats | float, ...]]:
    """Gives, for each axis at the current step, a number or a value for each node."""
    if len(values) not in (1, axes):
        raise InputError(f"{key}: give one value, or one for each of the {axes} axes.")
    if len(values) < axes and key.endswith("velocity") and _is_field(values[0]):
        if not is_path(values[0]) or ":" in str(values[0]):
            raise InputError(f'{key}: give a field for each of the {axes} axes, as in ["wind.nc:u", "wind.nc:v"].')
        values = [f"{values[0]}:{name}" for name in "uvw"[:axes]]
    readers = [_reader(sources, key, axis, value, nodes) for axis, value in enumerate(values)]

    def at_step() -> tuple[Floats | float, ...]:
        found = tuple(read() for read in readers)
        if key.endswith("diffusion") and (least := min(_least(sources, each) for each in found)) < 0:
            raise InputError(f"{key}: it falls to {least:g}. It must not be negative.")
        return found * (axes // len(found))

    return at_step


def _least(sources: Sources, values: Floats | float) -> float:
    if not isinstance(values, Indexed):
        return float(np.min(values))
    with sources.collectively() as team:
        return -team.max(-values.once(even_runs(team, len(values)).owned).min(initial=np.inf))[0]


def _reader(sources: Sources, key: str, axis: int, value: Any, nodes: Roster) -> Callable[[], Floats | float]:
    if not _is_field(value):
        if isinstance(value, str) and nodes.geometry.lattice is None:
            value = on_nodes(sources, key, value, nodes.geometry)
        elif isinstance(value, str):
            value = evaluate(key, value, nodes.geometry.formula_points(np.arange(nodes.size)))
        return lambda: value
    key = f"{key}.{axis}"
    frames = None if callable(value) or names_steps(value) else _frames(sources, key, value)
    if frames is None:
        read = sources.spread_vector if nodes.geometry.lattice is None else sources.vector
        return sources.steps.stepwise(lambda: read(key, value, nodes))
    return sources.steps.stepwise(_InTime(sources, key, sources.name(key, value), frames, nodes))


def _frames(sources: Sources, key: str, value: object) -> Frames | None:
    if not is_path(value):
        return frames_of(sources.load_labelled(key, value))
    path, wanted = sources.located(key, value)
    try:
        return frames_in_file(path, wanted)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


class _InTime:
    """Step k takes the field at its own time, linearly between two frames; without a clock, it takes frame k."""

    def __init__(self, sources: Sources, key: str, name: str, frames: Frames, nodes: Roster) -> None:
        self._sources = sources
        self._key = key
        self._name = name
        self._count = frames.count
        self._times = frames.times
        if self._times is not None and self._times.are_text:
            self._times = parse_times(self._times.values.tolist(), sources.options)
        first = frames.read(0)
        numbered = replace(first, values=np.arange(first.values.size, dtype=float).reshape(first.values.shape))
        order = np.asarray(sources.vector(key, numbered, nodes), np.int64)
        self._frame = lru_cache(2)(lambda index: np.ravel(frames.read(index).values)[order].astype(float))

    def __call__(self) -> Floats:
        index, share = divmod(self._position(), 1)
        values = self._frame(int(index))
        if share:
            values = (1 - share) * values + share * self._frame(int(index) + 1)
        if (at := first_true(~np.isfinite(values))) is not None:
            raise InputError(f"{self._name}: it has no value at node {at}. Fill it in, or mask that cell.")
        self._sources.stamp(self._key, digest(values))
        return values

    def _position(self) -> float:
        """Among the frames."""
        step = self._sources.steps.current
        clock = self._sources.steps.times
        own = self._times
        if clock is None or own is None or not self._shares(clock, own):
            if step >= self._count:
                raise InputError(f"{self._name}: it has {self._count} times, and each step needs one. Add more.")
            return step
        if np.any(np.diff(own.values) <= 0):
            raise InputError(f"{self._name}: its times do not rise. Sort them, and give each once.")
        time = clock.values[min(step, len(clock.values) - 1)]
        slack = 1e-6 * np.ptp(own.values) / self._count
        if step >= len(clock.values) or not own.values[0] - slack <= time <= own.values[-1] + slack:
            raise InputError(
                f"{self._name}: its times run from {own.shown(own.values[0])} to {own.shown(own.values[-1])}, and the "
                f"step starts at {clock.shown(time)}. Give it for all of the readings' times."
            )
        return round(float(np.interp(time, own.values, np.arange(self._count))), 5)

    def _shares(self, clock: Times, own: Times) -> bool:
        """Labels that only count the rows are no clock, if there is a frame for each step."""
        counts = np.array_equal(clock.values, np.arange(len(clock.values)))
        if counts and (self._count >= len(clock.values) - 1 or own.attributes):
            return False
        if own.are_text or own.attributes != clock.attributes:
            self._sources.warnings.append(
                f"{self._name}: its times are not of the readings' kind, so their order counts"
            )
            return False
        return True
