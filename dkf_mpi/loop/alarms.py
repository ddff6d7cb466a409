"""Warns that the model does not fit the data, as soon as a run shows it."""

from collections.abc import Mapping

from dkf_mpi.arrays import Floats
from dkf_mpi.loop.summary import innovations_fit, misfit_warning
from dkf_mpi.parallel.team import Team

_MANY_REJECTED = 0.05
_FIRST_LOOK = 10  # steps
_FEW_REJECTED = 10  # values, which may be one burst of outliers


class Alarms:
    """Each sounds once. Before the end, the latest half of the steps must bear it out, as a poor start does not."""

    def __init__(self, team: Team, series: Mapping[str, Floats], other_remedy: str) -> None:
        self._team = team
        self._series = series
        self._other_remedy = other_remedy
        self._sounded: set[str] = set()
        self._next_look = _FIRST_LOOK

    def look(self, done: int, last: bool = False) -> None:
        while 2 * self._next_look <= done and not last:  # within a stride
            self._look_at(self._next_look, last)
            self._next_look *= 2
        if done < self._next_look and not last:
            return
        self._next_look = done + 1 + done // 10  # so that the sums cost a constant time a step
        self._look_at(done, last)

    def _look_at(self, done: int, last: bool) -> None:
        found = self._faults(slice(done), 0 if last else _FEW_REJECTED)
        lasting = found if last else self._faults(slice(done // 2, done), 0)
        for kind in sorted(found.keys() & lasting.keys() - self._sounded):
            self._sounded.add(kind)
            self._team.warn(found[kind] if last else f"after {done} steps, {found[kind]}")

    def _faults(self, steps: slice, tolerated: int) -> dict[str, str]:
        count, chi_square = (float(self._series[name][steps].sum()) for name in ("observed", "chi_square"))
        rejected = int(self._series["rejected"][steps].sum()) if "rejected" in self._series else 0
        faults = {}
        if count and not innovations_fit(count, chi_square):
            kind = "errors too large" if chi_square > count else "errors too small"
            faults[kind] = misfit_warning(chi_square / count, self._other_remedy)
        if rejected > max(_MANY_REJECTED * (rejected + count), tolerated):
            faults["rejections"] = (
                f"observations.gate has rejected {rejected} of {rejected + int(count)} values. The variances "
                "are probably too small, and the filter may have lost the field: raise them, or widen the gate."
            )
        return faults
