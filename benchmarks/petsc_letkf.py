"""PETSc's compiled LETKF, PetscDA, from PETSc 3.26 on. petsc4py does not wrap it, so its C functions are called."""

import ctypes
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

_LIBRARY = ctypes.CDLL(PETSc.__file__)  # a symbol is also sought in the libraries that this one loaded
_GASPARI_COHN = 1
_LOST = 1e30  # the variance of a reading in a gap, since the sensors must stay the same


def _call(name: str, *arguments: object) -> None:
    plain = [ctypes.c_void_p(each.handle) if hasattr(each, "handle") else each for each in arguments]
    if error := getattr(_LIBRARY, name)(*plain):
        raise PETSc.Error(error)


def _vector(values: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.array(values, float))


class PetscLetkf:
    """On one rank. Each state has an analysis of its own; the taper ends at twice the radius."""

    def __init__(self, points: np.ndarray, sites: np.ndarray, members: int, radius: float) -> None:
        self._shape = members, len(points)
        rows = np.arange(len(sites) + 1, dtype=PETSc.IntType), sites.astype(PETSc.IntType), np.ones(len(sites))
        self._H = PETSc.Mat().createAIJ((len(sites), len(points)), csr=rows)
        da = self._da = ctypes.c_void_p()
        _call("PetscDAInitializePackage")
        create = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)(("PetscDACreate", _LIBRARY))
        create(PETSc.COMM_WORLD.tompi4py().handle, ctypes.byref(da))
        _call("PetscDASetType", da, b"letkf")
        _call("PetscDASetSizes", da, len(points), len(sites))
        _call("PetscDAEnsembleSetSize", da, members)
        _call("PetscDASetUp", da)
        axes = [_vector(axis) for axis in points.T]
        _call("PetscDALETKFSetLocalizationType", da, _GASPARI_COHN)
        _call("PetscDALETKFSetLocalizationRadius", da, ctypes.c_double(radius))
        handles = (ctypes.c_void_p * 3)(*(axis.handle for axis in axes))
        _call("PetscDALETKFSetLocalizationCoordinates", da, handles, None, self._H)

    def with_members(self, task: Callable[[np.ndarray], None]) -> None:
        """The task may change the members, which are the rows of its array."""

        @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
        def model(matrix: int, _: int) -> int:
            entries = ctypes.POINTER(ctypes.c_double)()
            _call("MatDenseGetArray", ctypes.c_void_p(matrix), ctypes.byref(entries))
            task(np.ctypeslib.as_array(entries, self._shape))
            _call("MatDenseRestoreArray", ctypes.c_void_p(matrix), ctypes.byref(entries))
            return 0

        _call("PetscDAEnsembleForecast", self._da, model, None)

    def analyse(self, row: np.ndarray, noise: float) -> None:
        _call("PetscDASetObsErrorVariance", self._da, _vector(np.where(np.isnan(row), _LOST, noise)))
        _call("PetscDAEnsembleAnalysis", self._da, _vector(np.nan_to_num(row)), self._H)
