"""Patches of a large model without coordinates, found by all ranks together, and the same on any number of them.

Random seeds grow into clusters of neighbours. Only the far smaller graph of those goes to one rank, for METIS.
"""

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Ints, Sparse, compress_columns, distinct, entry_rows
from dkf_mpi.decomposition.tiling import metis_labels
from dkf_mpi.models.draws import uniform
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.routing import routed
from dkf_mpi.parallel.team import Team

_CLUSTERS_A_PATCH = 24
_MOST_HOPS = 200  # that a cluster grows
_UNREACHED = np.iinfo(np.int64).max


def own_patches(team: Team, graph: Sparse, patches: int) -> list[Ints]:
    """Collective. The sorted states of an even run of about so many patches."""
    layout = even_runs(team, graph.shape[0])
    rows, columns = compress_columns(graph[layout.owned])
    halo = Halo(team, layout, columns)
    share = _CLUSTERS_A_PATCH * patches / layout.size
    seed_of = _grown(team, rows, halo, np.where(uniform(0, layout.owned) < share, layout.owned, _UNREACHED))
    # What no seed reaches, such as a small component, is taken in runs of the states.
    run = max(1, round(1 / share))
    seed_of = np.where(seed_of == _UNREACHED, layout.size + layout.owned // run, seed_of)
    borders = np.column_stack([seed_of[entry_rows(rows)], halo.gather(seed_of)[rows.indices]])
    tables = _counted(np.column_stack([seed_of, seed_of])), _counted(borders[borders[:, 0] != borders[:, 1]])
    sizes, links = (routed(team, np.zeros(len(table), np.int64), [table])[0] for table in tables)
    seeds, patch_of = team.on_leader(lambda: _patches_of_clusters(sizes, links, patches))
    labels = patch_of[np.searchsorted(seeds, seed_of)]
    labels, states = routed(team, even_runs(team, int(patch_of.max()) + 1).owner(labels), [labels, layout.owned])
    order = np.argsort(labels, kind="stable")
    return np.split(states[order], np.flatnonzero(np.diff(labels[order])) + 1) if len(states) else []


def _grown(team: Team, hops: Sparse, halo: Halo, seed_of: Ints) -> Ints:
    """Each state joins the nearest seed, and the first of several."""
    for _ in range(_MOST_HOPS):
        around = halo.gather(seed_of)
        unreached = np.flatnonzero(seed_of == _UNREACHED)
        rows = hops[unreached]
        offered = np.minimum.reduceat(around[rows.indices], rows.indptr[:-1]) if len(unreached) else unreached
        seed_of[unreached] = offered
        if not team.any(np.any(offered != _UNREACHED)):
            break
    return seed_of


def _counted(pairs: Ints) -> Ints:
    """Each distinct pair, with how often it occurs."""
    pairs = pairs[np.lexsort(pairs.T)]
    firsts = np.flatnonzero(np.diff(pairs, axis=0, prepend=[[-1, -1]]).any(axis=1))
    return np.column_stack([pairs[firsts], np.diff(firsts, append=len(pairs))])


def _patches_of_clusters(sizes: Ints, links: Ints, patches: int) -> tuple[Ints, Ints]:
    seeds = distinct(sizes[:, 0])
    weights = np.bincount(np.searchsorted(seeds, sizes[:, 0]), sizes[:, 2]).astype(np.int64)
    graph = sp.csr_array((links[:, 2], tuple(np.searchsorted(seeds, links[:, :2]).T)), shape=(len(seeds),) * 2)
    labels = metis_labels(graph, min(patches, len(seeds)), weights)
    return seeds, np.unique(labels, return_inverse=True)[1]
