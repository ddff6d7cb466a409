"""A belief as the result shows it, whether it is filtered, smoothed or a forecast."""

from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, listing, pieces
from dkf_mpi.case.load import Case
from dkf_mpi.errors import NumericalError
from dkf_mpi.filters.belief import Belief
from dkf_mpi.filters.method import Method
from dkf_mpi.store.recorder import Recorder

_COLUMNS = 32  # summaries taken at once


class Estimates:
    """Everything here is collective, and must come right after the method has returned the belief."""

    def __init__(self, case: Case, method: Method[Any], recorder: Recorder) -> None:
        self._team = method.team
        self._method = method
        self._recorder = recorder
        self._baseline = case.baseline
        self._weights = None if case.summaries is None else case.summaries.weights[:, method.layout.owned]

    def fields(self, step: int, belief: Belief) -> dict[str, Floats]:
        """On the owned states."""
        mean = self._mean(step, belief)
        variance = self._method.variance(belief)
        if self._baseline is not None:
            mean, variance = self._baseline.in_units(self._method.layout.owned, mean, variance)
        return {"mean": mean, "variance": variance}

    def record(self, group: str, row: int, step: int, belief: Belief) -> None:
        fields = self.fields(step, belief)
        unsound = self._method.layout.owned[~np.isfinite(fields["mean"] + fields["variance"])]
        if self._team.any(len(unsound)):
            raise _overflowed(group, self._team.allgatherv(unsound[:6]))
        self._recorder.record_states(row, {f"{group}/{name}": values for name, values in fields.items()})
        self.record_summaries(f"{group}/summaries", row, step, belief)

    def record_rows(self, group: str, first: int, fields: dict[str, Floats]) -> None:
        """The stored ones among the steps of a stride, given their moments on all states. The filter's group is ""."""
        stored = self._recorder.contents.stored
        count, states = fields["mean"].shape
        start, stop = np.searchsorted(stored, [first, first + count]).tolist()
        if (baseline := self._baseline) is not None:
            everything = np.arange(states)
            levels = baseline.on_states(everything) @ baseline.weights_over(slice(first, first + count)).T
            mean, variance = baseline.in_units(everything, fields["mean"].T + levels, fields["variance"].T)
            fields = fields | {"mean": mean.T, "variance": variance.T}
        if stop - start < count:
            fields = {name: rows[stored[start:stop] - first] for name, rows in fields.items()}
        if group and not (sound := np.isfinite(fields["mean"] + fields["variance"])).all():
            raise _overflowed(group, np.flatnonzero(~sound.all(axis=0)))
        runs: dict[str, tuple[int, Array]] = {
            f"{group}/{name}".lstrip("/"): (0, rows.ravel()) for name, rows in fields.items()
        }
        self._recorder.record_runs(start, runs if self._team.leads and start < stop else {})

    def record_samples(self, row: int, step: int, belief: Belief, errors: Floats) -> None:
        draws: Floats = self._mean(step, belief)[:, None] + errors
        if self._baseline is not None:
            draws = self._baseline.draws_in_units(self._method.layout.owned, draws)
        self._recorder.record_states(row, {"samples": draws})

    def record_summaries(self, group: str, row: int, step: int, belief: Belief) -> None:
        W = self._weights
        if W is None:
            return
        shares = np.empty((2, W.shape[0]))
        shares[0] = W @ self._mean(step, belief)
        for part in pieces(W.shape[0], _COLUMNS):
            columns = W[part].T.toarray(order="C")
            shares[1, part] = np.einsum("ij,ij->j", columns, self._method.covariance_times(belief, columns))
        mean, variance = self._team.allreduce(shares)
        runs: dict[str, tuple[int, Array]] = {f"{group}/mean": (0, mean), f"{group}/variance": (0, variance.clip(0))}
        self._recorder.record_runs(row, runs if self._team.leads else {})

    def _mean(self, step: int, belief: Belief) -> Floats:
        """With the baseline put back."""
        mean = self._method.mean(belief)
        if self._baseline is None:
            return mean
        return mean + self._baseline.on_states(self._method.layout.owned) @ self._baseline.weights(step)


def _overflowed(group: str, states: Ints) -> NumericalError:
    return NumericalError(f"/{group} has overflowed at states {listing(states)}. Check that the model is stable.")
