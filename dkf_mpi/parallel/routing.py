"""Moves the rows of arrays between the ranks. Everything here is collective."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Ints, Sparse, distinct, entry_rows
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team

_SAMPLES_A_RANK = 64


def routed(team: Team, ranks: Ints, arrays: Sequence[Array]) -> list[Array]:
    """Sends each row to its rank. What arrives is in the order of the senders, and then in their own."""
    if team.size == 1:
        return list(arrays)
    order = np.argsort(ranks.astype(np.min_scalar_type(team.size)), kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(ranks, minlength=team.size))[:-1])
    letters = {rank: [array[rows] for array in arrays] for rank, rows in enumerate(parts) if len(rows)}
    own = letters.pop(team.rank, [array[:0] for array in arrays])
    received = team.sparse_all_to_all(letters) | {team.rank: own}
    return [np.concatenate(each) for each in zip(*(received[rank] for rank in sorted(received)), strict=True)]


def placed(team: Team, size: int, places: Ints, values: Array) -> Array:
    """This rank's even run of an array of which each rank knows some rows."""
    run = even_runs(team, size)
    places, values = routed(team, run.owner(places), [places, values])
    own = np.empty_like(values)
    own[run.find(places)] = values
    return own


def evened(team: Team, *blocks: Array) -> Array:
    """This rank's even run of an array made of blocks, each of which is the ranks' parts in rank order."""
    counts = np.array(team.allgather([len(block) for block in blocks]), np.int64)
    starts = np.cumsum(counts.T).reshape(len(blocks), -1)[:, team.rank] - counts[team.rank]
    places = np.concatenate([start + np.arange(len(block)) for start, block in zip(starts, blocks, strict=True)])
    return placed(team, int(counts.sum()), places, np.concatenate(blocks))


def looked_up(team: Team, size: int, own: Array, index: Ints) -> Array:
    """Rows of an array that is held in even runs. The index may have any shape."""
    if team.size == 1:
        return own[index]
    wanted = distinct(index)
    return Halo(team, even_runs(team, size), wanted).gather(own)[np.searchsorted(wanted, index)]


def own_rows(team: Team, shape: tuple[int, int], rows: Ints, columns: Ints, values: Array | None = None) -> Sparse:
    """This rank's even run of a matrix of which each rank knows some entries. Without values, it is a pattern."""
    run = even_runs(team, shape[0])
    rows, columns, *given = routed(team, run.owner(rows), [rows, columns, *([] if values is None else [values])])
    data = given[0] if given else np.ones(len(rows), bool)
    return sp.csr_array((data, (run.find(rows), columns)), shape=(len(run.owned), shape[1]))


def own_columns(team: Team, size: int, own: Sparse) -> Sparse:
    """From an even run of a matrix's so many rows, an even run of its transpose's."""
    rows = even_runs(team, size).owned[entry_rows(own)]
    return own_rows(team, (own.shape[1], size), own.indices, rows, None if own.dtype == bool else own.data)


def sorted_across(team: Team, table: Floats) -> Floats:
    """A run of the ranks' rows, once all are sorted by the first column, then the second, and so on."""
    table = _sorted(table)
    stride = max(1, team.integer_sum(len(table)) // (_SAMPLES_A_RANK * team.size))
    samples = _sorted(team.allgatherv(table[::stride]))
    if not len(samples):
        return table
    limits = samples[np.arange(1, team.size) * len(samples) // team.size]
    is_limit = np.lexsort(np.vstack([limits, table]).T[::-1]) < len(limits)
    return _sorted(routed(team, np.cumsum(is_limit, dtype=np.int64)[~is_limit], [table])[0])


def _sorted(table: Floats) -> Floats:
    return table[np.lexsort(table.T[::-1])]


def answered(team: Team, ranks: Ints, questions: Array, answer: Callable[[Array], Array]) -> Array:
    """Each rank calls `answer` once, on all the questions that are put to it. Returns the answers to this one's."""
    asked, senders, places = routed(team, ranks, [questions, np.full(len(ranks), team.rank), np.arange(len(ranks))])
    answers, places = routed(team, senders, [answer(asked), places])
    ordered = np.empty_like(answers)
    ordered[places] = answers
    return ordered
