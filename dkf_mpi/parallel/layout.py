"""Which rank owns which items."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkf_mpi.arrays import Ints, as_slice
from dkf_mpi.parallel.team import Team


@dataclass(frozen=True)
class Layout:
    """Joined in rank order, the ranks' `owned` lists form one order that no rank count changes."""

    size: int
    owned: Ints
    owner: Callable[[Ints], Ints]

    def find(self, items: Ints) -> Ints:
        """Where owned items stand in `owned`."""
        if self._sorter is None:
            return items - self.owned[:1] if len(items) else items
        return self._sorter[np.searchsorted(self.owned, items, sorter=self._sorter)]

    @cached_property
    def _sorter(self) -> Ints | None:
        return None if isinstance(as_slice(self.owned), slice) else np.argsort(self.owned, kind="stable")


def even_bounds(size: int, parts: int) -> Ints:
    """The limits of consecutive runs that differ by at most one item, the longer first."""
    part = np.arange(parts + 1)
    return part * (size // parts) + np.minimum(part, size % parts)


def runs(team: Team, bounds: Ints) -> Layout:
    """Rank r owns the items from bounds[r] up to bounds[r + 1]."""
    owned = np.arange(bounds[team.rank], bounds[team.rank + 1])
    return Layout(int(bounds[-1]), owned, lambda items: np.searchsorted(bounds, items, side="right") - 1)


def even_runs(team: Team, size: int) -> Layout:
    return runs(team, even_bounds(size, team.size))
