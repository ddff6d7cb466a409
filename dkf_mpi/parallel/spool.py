"""Arrays too long for every rank to hold, in a nameless scratch file on each node."""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np

from dkf_mpi.arrays import Array, offsets, pieces
from dkf_mpi.errors import StorageError
from dkf_mpi.parallel.team import Team

_PIECE = 2**18  # rows, sent at once


class Spool:
    """Making one is collective, and takes the arrays of rank 0. A rank then loads only the pages that it looks at."""

    def __init__(self, team: Team, arrays: Mapping[str, Array]) -> None:
        widest_first = sorted(arrays, key=lambda name: -arrays[name].itemsize)  # which keeps each one aligned
        self._kinds = team.broadcast({name: (arrays[name].dtype, arrays[name].shape) for name in widest_first})
        self._starts = offsets(np.array([kind.itemsize * math.prod(shape) for kind, shape in self._kinds.values()]))
        writes = team.allgather_on_node(team.rank)[0] == team.rank
        with ExitStack() as cleanup:
            with _scratching(team):
                file = cleanup.enter_context(tempfile.NamedTemporaryFile(prefix="dkf-mpi-")) if writes else None
            for name, (_, shape) in self._kinds.items():
                for part in pieces(shape[0], _PIECE):
                    piece = team.broadcast(arrays[name][part].tobytes() if team.leads else b"")
                    with _scratching(team):
                        if file is not None:
                            file.write(piece)
                            file.flush()
            path = team.allgather_on_node(file.name if file else "")[0]
            with _scratching(team):
                self._descriptor = os.open(path, os.O_RDONLY)
                weakref.finalize(self, os.close, self._descriptor)

    def view(self, rows: slice) -> dict[str, Array]:
        """These rows of each array. Their pages are given back when the views are dropped."""
        image = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)
        return {
            name: np.ndarray(shape, kind, image, int(start))[rows]
            for (name, (kind, shape)), start in zip(self._kinds.items(), self._starts, strict=False)
        }


@contextmanager
def _scratching(team: Team) -> Iterator[None]:
    with team.together():
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"{tempfile.gettempdir()}: the readings' scratch file cannot be kept there: {error.strerror}. "
                "Set TMPDIR to a folder with room."
            ) from None
