"""The PETSc objects that a caller puts in a case: matrices, vectors and meshes."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from dkf_mpi.arrays import Floats, Ints, Sparse
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team

_WITHOUT_ENTRIES = ("shell", "python")


class Handed:
    """It lives on the run's ranks, or whole on each. Nothing here changes it."""

    def __init__(self, item: Any) -> None:
        self._item = item
        self.is_mesh = hasattr(item, "getCone")
        self._is_matrix = hasattr(item, "getValuesCSR")

    @classmethod
    def if_petsc(cls, value: Any) -> Any:
        """Any other value as it is. If nobody has imported PETSc, this is not one of its objects."""
        library = sys.modules.get("petsc4py.PETSc")
        if library is None or not isinstance(value, library.Mat | library.Vec | library.DMPlex):
            return value
        if not value.handle or value.getType() is None:
            raise InputError("it holds a PETSc object that is empty or has been destroyed. Assemble it, and keep it.")
        return cls(value)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.is_mesh else self._item.getSize() if self._is_matrix else (self._item.getSize(),)

    def own_rows(self, team: Team) -> tuple[int, Floats | Sparse]:
        """Collective. A run of the rows, and the first one's number."""
        item = self._item
        with team.together():
            self._require_usable(team)
            if self.is_mesh:
                raise InputError("it is a mesh, where numbers belong. Give a Mat or a Vec.")
            if self._is_matrix and (not item.isAssembled() or item.getType() in _WITHOUT_ENTRIES):
                raise InputError("the PETSc matrix is not assembled, or stores no entries. Assemble it as AIJ.")
        rows = self._matrix_rows() if self._is_matrix else np.array(item.getArray(readonly=True), float)
        if item.getComm().size == team.size:
            return team.exclusive_scan(rows.shape[0]), rows
        run = even_runs(team, rows.shape[0]).owned
        return team.exclusive_scan(len(run)), rows[run]

    def own_mesh(self, team: Team) -> tuple[Floats, int, Ints, dict[str, Ints]]:
        """Collective. A run of the nodes, the dimension, a run of the cells, and all of the tagged facets."""
        plex = self._item
        with team.together():
            self._require_usable(team)
            if not self.is_mesh:
                raise InputError("expected a mesh. Give a DMPlex, or a file's name.")
            dimension = plex.getDimension()
            first, last = plex.getDepthStratum(0)
            corners = [self._corners(cell, first, last) for cell in range(*plex.getHeightStratum(0))]
            nodes = plex.getCoordinatesLocal().getArray(readonly=True).reshape(-1, plex.getCoordinateDim())
            if len(nodes) != last - first or any(len(each) != dimension + 1 for each in corners):
                raise InputError("it needs linear lines, triangles or tetrahedra, and no periodic sides. Remesh it.")
        numbers, own_cells = (each.getIndices() for each in (plex.getVertexNumbering(), plex.getCellNumbering()))
        own_nodes = np.flatnonzero(numbers >= 0)
        numbers = np.where(numbers < 0, -numbers - 1, numbers).astype(np.int64)
        cells = numbers[np.array(corners, np.int64).reshape(-1, dimension + 1)[own_cells >= 0]]
        marks = self._marked_facets(numbers, first, last)
        if plex.getComm().size < team.size and not team.leads:
            own_nodes, cells, marks = own_nodes[:0], cells[:0], marks[:0]
        marks = np.unique(team.allgatherv(marks), axis=0)
        tags = {str(value): marks[marks[:, 0] == value, 1:] for value in np.unique(marks[:, 0])}
        return np.array(nodes[own_nodes], float), dimension, cells, tags

    def _require_usable(self, team: Team) -> None:
        comm = self._item.getComm()
        if comm.size > 1 and MPI.Comm.Compare(comm.tompi4py(), team.communicator) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                "the PETSc object lives on other ranks than those that read it. Pass its communicator as comm; "
                "a matrix for each step must be whole on every rank."
            )
        if np.dtype(sys.modules["petsc4py.PETSc"].ScalarType).kind == "c":
            raise InputError("this PETSc is built for complex numbers. Use one with --with-scalar-type=real.")

    def _matrix_rows(self) -> Sparse:
        item = self._item
        plain = item if item.getType() in ("seqaij", "mpiaij") else item.convert("aij", type(item)())
        starts, columns, values = plain.getValuesCSR()
        return sp.csr_array((values.astype(float), columns, starts), shape=(len(starts) - 1, self.shape[1]))

    def _corners(self, point: int, first: int, last: int) -> Ints:
        closure = self._item.getTransitiveClosure(point)[0]
        return closure[(closure >= first) & (closure < last)] - first

    def _marked_facets(self, numbers: Ints, first: int, last: int) -> Ints:
        """A row for each: its value under the label "Face Sets", and then its nodes."""
        plex = self._item
        facets = range(*plex.getHeightStratum(1))
        rows = [
            [value, *sorted(numbers[self._corners(point, first, last)])]
            for value in (plex.getLabelIdIS("Face Sets").getIndices() if plex.hasLabel("Face Sets") else ())
            if plex.getStratumSize("Face Sets", value)
            for point in plex.getStratumIS("Face Sets", value).getIndices().tolist()
            if point in facets
        ]
        return np.array(rows, np.int64).reshape(-1, plex.getDimension() + 1)
