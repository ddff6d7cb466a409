"""The values and derivatives of a user's function, in the rows that one rank needs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dkf_mpi.arrays import Floats, Ints, Sparse, distinct, entry_rows, first_true, listing, restricted, with_columns
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.models.draws import uniform
from dkf_mpi.models.flows import described

if TYPE_CHECKING:
    from dkf_mpi.models.functions import UserFunction

_NUDGE = 6e-6  # of a state's size: the cube root of the rounding, which suits central differences
_ROUNDING = 1e-13  # of a value, after a long computation
_NEGLIGIBLE = 1e-5  # of the change that the pattern's own states bring
_SUSPECTS = 2  # rows that a probe looks into


@dataclass(frozen=True, eq=False)
class Part:
    """What a local function works on. It gets the values of `states`, and returns those of `rows`."""

    rows: Ints
    states: Ints  # sorted

    def find(self, states: ArrayLike) -> Ints:
        """Where some states stand among the values that the function gets."""
        wanted = np.asarray(states)
        at = np.minimum(np.searchsorted(self.states, wanted), len(self.states) - 1)
        if len(absent := wanted[self.states[at] != wanted]):
            raise LookupError(f"the pattern omits states {listing(absent)}")
        return at


class Callee(NamedTuple):
    key: str
    name: str
    #: takes the states, the step, and the part if it is local
    call: Callable[[Floats, int, Part | None], object]


class Tangent:
    """f(x) ≈ J x + offset near one point, in some sorted rows. As an operator it is J."""

    def __init__(self, held: Ints, J: Sparse, offset: Floats, shape: tuple[int, int]) -> None:
        self._held = held
        self._J = J
        self._offset = offset
        self.shape = shape

    def rows(self, index: Ints) -> Sparse:
        return self._J[self._find(index)]

    def offset(self, index: Ints) -> Floats:
        return self._offset[self._find(index)]

    def readers(self, states: Ints) -> Ints:
        return self._held[np.diff(restricted(self._J, distinct(states)).indptr) > 0]

    def _find(self, index: Ints) -> Ints:
        at = np.searchsorted(self._held, index)
        assert np.array_equal(self._held[at], index), "the method has not declared all the rows that it reads"
        return at


class Evaluator:
    """Nothing here is collective. Arrays of states hold those of `part.states`."""

    def __init__(self, function: "UserFunction", rows: Ints) -> None:
        self._function = function
        pattern = function.pattern.rows(rows)
        states = distinct(pattern.indices) if function.local else np.arange(pattern.shape[1])
        self.part = Part(rows, states)
        self._pattern = restricted(pattern, states)
        self._pattern.sort_indices()

    def values(self, x: Floats, step: int) -> Floats:
        function = self._function
        rows = self.part.rows
        if not len(rows):
            return np.zeros(0)
        callee = function.value
        with _blaming(callee):
            returned = np.asarray(callee.call(self._shaped(x), step, self.part))
        shapes = [(len(rows),), *[function.shape] * (len(rows) == len(x) and not function.local)]
        if returned.dtype.kind not in "iuf" or returned.shape not in shapes:
            found = "None" if returned.shape == () and returned[()] is None else f"{returned.dtype} {returned.shape}"
            raise InputError(
                f"{callee.key}: {callee.name} returned {found}. It must return real numbers of shape {shapes[-1]}."
            )
        values = returned.astype(float).ravel()
        _require_finite(callee, values, rows)
        return values

    def tangent(self, x: Floats, step: int, warn: Callable[[str], None] = lambda message: None) -> Tangent:
        values = self.values(x, step)
        J = self._pattern.astype(float)
        if len(values):
            nudges = _NUDGE * np.maximum(np.abs(x), self._scale)
            given = self._function.jacobian
            J.data = self._differences(x, nudges, step) if given is None else self._given(given, x, step)
            self._probe(x, nudges, step, values, J, warn)
        shape = self._function.pattern.shape
        return Tangent(self.part.rows, with_columns(J, self.part.states[J.indices], shape[1]), values - J @ x, shape)

    def _shaped(self, x: Floats) -> Floats:
        """A copy, since the function may work in place."""
        return x.copy() if self._function.local else x.reshape(self._function.shape).copy()

    @cached_property
    def _scale(self) -> Floats:
        assert self._function.scale is not None
        return self._function.scale(self.part.states)

    @cached_property
    def _by_colour(self) -> list[tuple[Ints, Ints, Ints]]:
        """For each colour: its states, the entries of the pattern that read them, and those entries' rows."""
        colours = self._function.pattern.colours(self.part.states)
        of_entry = colours[self._pattern.indices]
        rows = entry_rows(self._pattern)
        entries = {colour: np.flatnonzero(of_entry == colour) for colour in distinct(of_entry)}
        return [(np.flatnonzero(colours == colour), at, rows[at]) for colour, at in entries.items()]

    def _differences(self, x: Floats, nudges: Floats, step: int) -> Floats:
        data = np.empty(self._pattern.nnz)
        for states, entries, rows in self._by_colour:
            arm = np.zeros(len(x))
            arm[states] = nudges[states]
            data[entries] = self._change(x, arm, step)[rows]
        return data / ((x + nudges) - (x - nudges))[self._pattern.indices]

    def _change(self, x: Floats, arm: Floats, step: int) -> Floats:
        try:
            return self.values(x + arm, step) - self.values(x - arm, step)
        except NumericalError as error:
            raise NumericalError(f"{error} That was next to the mean, where its derivatives are taken.") from None

    def _given(self, callee: Callee, x: Floats, step: int) -> Floats:
        """The entries of the user's Jacobian, in the order of the pattern's."""
        with _blaming(callee):
            J = sp.csr_array(callee.call(self._shaped(x), step, self.part), dtype=float)
        if J.shape != self._pattern.shape:
            raise InputError(
                f"{callee.key}: {callee.name} returned a matrix of shape {J.shape}. It must be {self._pattern.shape}."
            )
        J.sum_duplicates()
        _require_finite(callee, J.data, self.part.rows[entry_rows(J)])
        strays = ((J != 0) > (self._pattern != 0)).tocoo()
        if strays.nnz:
            raise self._omission(strays.row[0], strays.col[0])
        return J[entry_rows(self._pattern), self._pattern.indices]

    def _probe(
        self, x: Floats, nudges: Floats, step: int, values: Floats, J: Sparse, warn: Callable[[str], None]
    ) -> None:
        """Tries J along a random arm. Where it fails, the states outside the pattern are moved alone.

        A kink in the function fails the first test too, but only an omitted state fails the second.
        """
        draws = 2 * uniform(step, self.part.states) - 1
        arm = nudges * (draws + np.sign(draws)) / 2
        allowed = _NEGLIGIBLE * (abs(J) @ nudges) + _ROUNDING * np.abs(values) + 1e-300
        misfit = np.abs(self._change(x, arm, step) / 2 - J @ arm) / allowed
        suspects = np.flatnonzero(misfit > 1)
        for row in suspects[np.argsort(-misfit[suspects])[:_SUSPECTS]]:
            others = np.setdiff1d(np.arange(len(x)), self._pattern[[row]].indices)

            def matter(states: Ints, row: int = row) -> bool:
                moved = x.copy()
                moved[states] += arm[states]
                return bool(abs(self.values(moved, step)[row] - values[row]) > allowed[row])

            if matter(others):
                while len(others) > 1:
                    first, second = np.array_split(others, 2)
                    others = first if matter(first) else second
                raise self._omission(row, others[0])
        if (given := self._function.jacobian) and (row := first_true(misfit > 0.01 / _NEGLIGIBLE)) is not None:
            warn(
                f"step {step}: {given.key}: row {self.part.rows[row]} of {given.name} is not the derivative of "
                f"{self._function.value.name}. Unless that has a kink there, correct it or leave it out."
            )

    def _omission(self, row: int, state: int) -> InputError:
        callee = self._function.value
        return InputError(
            f"{callee.key.partition('.')[0]}.pattern: value {self.part.rows[row]} of {callee.name} depends on state "
            f"{self.part.states[state]}, which the pattern omits. Add it; each stage of a step reaches further."
        )


@contextmanager
def _blaming(callee: Callee) -> Iterator[None]:
    try:
        with redirect_stdout(sys.stderr):  # standard output may be spoken for by --json
            yield
    except (Exception, SystemExit) as error:
        raise InputError(f"{callee.key}: {callee.name} {described(error)}. Correct it.") from None


def _require_finite(callee: Callee, values: Floats, rows: Ints) -> None:
    if not np.isfinite(values).all():
        raise NumericalError(
            f"{callee.key}: {callee.name} returned NaN or infinity in rows "
            f"{listing(distinct(rows[~np.isfinite(values)]))}. Check it, and that the model is stable."
        )
