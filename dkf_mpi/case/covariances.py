"""From a covariance's keys to a checked covariance."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse, first_true, listing
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.keys.schema import CovarianceSection
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.covariance import Covariance, Diagonal, Explicit, Factored, Kernel
from dkf_mpi.models.geometry import Geometry, Unplaced
from dkf_mpi.models.operators import StoredMatrix

_ASYMMETRY = 1e-8  # relative; allows for the digits lost in a text file


def read_covariance(
    sources: Sources,
    name: str,
    section: CovarianceSection,
    size: int,
    items: str,
    places: Callable[[], Geometry],
) -> Covariance:
    """`items` says what the components are, in the plural; `places` is called only for a kernel."""
    if section.modes is not None:
        modes = _modes(f"{name}.modes", section.modes, places(), size)
        return Factored(StoredMatrix(modes), _plain(sources, name, section, modes.shape[1], "modes", places))
    if section.factor is None:
        return _plain(sources, name, section, size, items, places)
    factor = sources.matrix(f"{name}.factor", section.factor, vector_is_column=True)
    rows, count = factor.shape
    if rows != size:
        where = sources.name(f"{name}.factor", section.factor)
        raise InputError(f"{where}: {rows} rows for {size} {items}. It needs a row for each.")
    if section.kernel is not None and count != size:
        raise InputError(f"{name}.factor: with a kernel it must be square, since only the {items} have places.")
    return Factored(StoredMatrix(factor), _plain(sources, name, section, count, "columns of the factor", places))


def _modes(key: str, formulas: list[float | str], geometry: Geometry, size: int) -> Floats:
    """A column for each formula. For the wave they act on the velocity."""
    if not geometry.placed:
        raise InputError(f"{key}: formulas need places. Give model.coordinates, or a factor instead.")
    first = size - geometry.nodes
    points = geometry.formula_points(np.arange(first, size))
    return np.pad(np.column_stack([evaluate(key, formula, points) for formula in formulas]), ((first, 0), (0, 0)))


def _plain(
    sources: Sources,
    name: str,
    section: CovarianceSection,
    size: int,
    items: str,
    places: Callable[[], Geometry],
) -> Covariance:
    if section.matrix is not None:
        key = f"{name}.matrix"
        return _explicit(sources.matrix(key, section.matrix), sources.name(key, section.matrix), size, items)
    geometry = places() if section.kernel or items == "states" else Unplaced(size)
    variance = sources.vector(f"{name}.variance", section.variance, size, items, geometry.cell_shape)
    # A single number is broadcast, and checking each copy would cost time in proportion to the size.
    negative = np.flatnonzero((variance if variance.strides[0] else variance[:1]) < 0)
    if len(negative):
        which = f"{items} {listing(negative)}" if variance.strides[0] else f"all {items}"
        raise InputError(f"{name}.variance: negative for {which}. A variance is positive or zero.")
    if section.kernel is None or section.length is None:
        return Diagonal(variance)
    if not geometry.placed:
        raise InputError(f"{name}.kernel: a kernel needs distances. Give model.coordinates, or leave it out.")
    if geometry.periodic:
        if section.wrap is None:
            sources.warnings.append(
                f"{name}: the grid is periodic but the kernel's distances stop at its edges. "
                f"Set {name}.wrap to true to measure them around, or to false to keep this."
            )
    elif section.wrap and items != "sensors":
        raise InputError(f'{name}.wrap: it needs a grid with boundary = "periodic". Leave it out.')
    geometry = geometry.for_kernel(bool(section.wrap))
    return Kernel(variance, Correlation(section.kernel, section.length), geometry, section.nugget)


def _explicit(matrix: Sparse, name: str, size: int, items: str) -> Explicit:
    if matrix.shape != (size, size):
        raise InputError(f"{name}: it is {matrix.shape[0]} × {matrix.shape[1]}, but there are {size} {items}.")
    variance = matrix.diagonal()
    remedy = "A covariance is symmetric and positive semidefinite; correct it."
    if np.any(variance < 0):
        raise InputError(f"{name}: negative variance for {items} {listing(np.flatnonzero(variance < 0))}. {remedy}")
    deviation = np.sqrt(variance)
    skew = sp.triu(matrix - matrix.T).tocoo()
    entries = matrix.tocoo()
    if (bad := first_true(np.abs(skew.data) > _ASYMMETRY * deviation[skew.row] * deviation[skew.col])) is not None:
        i = skew.row[bad]
        j = skew.col[bad]
        raise InputError(
            f"{name}: not symmetric at {items} {i} and {j}: {matrix[i, j]:.10g} against {matrix[j, i]:.10g}. {remedy}"
        )
    covariance = Explicit(sp.csr_array((matrix + matrix.T) / 2))
    too_large = np.abs(entries.data) > (1 + 1e-6) * deviation[entries.row] * deviation[entries.col]
    culprits = np.column_stack(entries.coords)[too_large][0] if too_large.any() else covariance.indefinite_part()
    if culprits is not None:
        raise InputError(
            f"{name}: not positive: a combination of {items} {listing(culprits)} has negative variance. {remedy}"
        )
    return covariance
