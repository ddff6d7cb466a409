"""From a covariance's keys to a checked covariance."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Floats, Sparse, first_true, listing
from dkf_mpi.case.document import Document
from dkf_mpi.case.formulas import evaluate
from dkf_mpi.case.keys.covariance import CovarianceSection
from dkf_mpi.case.keys.spelling import respelt
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.anisotropy import Stretched, compass, stretch
from dkf_mpi.models.correlation import Correlation
from dkf_mpi.models.covariance import Covariance, Diagonal, Explicit, Factored, Kernel
from dkf_mpi.models.covariance.spread import SpreadExplicit
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.operators import StoredMatrix
from dkf_mpi.models.sums import summed
from dkf_mpi.parallel.indexed import Indexed
from dkf_mpi.parallel.layout import even_runs

_ASYMMETRY = 1e-8  # relative; allows for the digits lost in a text file
_SINGLE = 1e-6  # the same for a matrix that was computed in single precision


def read_covariance(
    sources: Sources, name: str, section: CovarianceSection, roster: Roster, places: Callable[[], Geometry]
) -> Covariance:
    """Of the roster's items. `places` is called only for a kernel or for modes."""
    first = _term(sources, name, section, roster, places)
    others = []
    for number, keys in enumerate(section.plus):
        where = f"{name}.plus.{number}"
        own = Document({}, sources.folder, where).validated(CovarianceSection, respelt(keys, [CovarianceSection]))
        others.append(read_covariance(sources, where, own, roster, places))
    return summed([first, *others])


def _term(
    sources: Sources, name: str, section: CovarianceSection, roster: Roster, places: Callable[[], Geometry]
) -> Covariance:
    if section.modes is not None:
        modes = _modes(f"{name}.modes", section.modes, places(), roster.size)
        return Factored(
            StoredMatrix(modes), _plain(sources, name, section, sources.roster("modes", modes.shape[1]), places)
        )
    if section.factor is None:
        return _plain(sources, name, section, roster, places)
    columns = roster if section.kernel is not None else sources.roster("columns of the factor")
    factor = sources.operator(f"{name}.factor", section.factor, roster, columns)
    if section.kernel is not None and factor.shape[0] != factor.shape[1]:
        raise InputError(f"{name}.factor: with a kernel it must be square, since only the {roster.items} have places.")
    if factor.shape[0] != roster.size:
        where = sources.name(f"{name}.factor", section.factor)
        raise InputError(f"{where}: {factor.shape[0]} rows for {roster.size} {roster.items}. It needs a row for each.")
    return Factored(factor, _plain(sources, name, section, columns, places))


def _modes(key: str, formulas: list[float | str], geometry: Geometry, size: int) -> Floats:
    """A column for each formula. For the wave they act on the velocity."""
    if not geometry.placed:
        raise InputError(f"{key}: formulas need places. Give model.coordinates, or a factor instead.")
    first = size - geometry.nodes
    points = geometry.formula_points(np.arange(first, size))
    return np.pad(np.column_stack([evaluate(key, formula, points) for formula in formulas]), ((first, 0), (0, 0)))


def _plain(
    sources: Sources, name: str, section: CovarianceSection, roster: Roster, places: Callable[[], Geometry]
) -> Covariance:
    items = roster.items
    if section.matrix is not None:
        key = f"{name}.matrix"
        own = sources.own_rows(key, section.matrix, roster, roster)
        if own is not None and own.shape == (roster.size, roster.size):
            with sources.collectively() as team:
                if (sound := SpreadExplicit.if_plainly_sound(team, own.rows, _ASYMMETRY)) is not None:
                    return sound
        matrix = sources.matrix(key, section.matrix, roster, roster)
        return _explicit(matrix, sources.name(key, section.matrix), roster.size, items)
    variance = sources.spread_vector(f"{name}.variance", section.variance, roster)
    _require_no_negative(sources, f"{name}.variance", variance, items)
    if section.kernel is None or section.length is None:
        return Diagonal(variance)
    geometry = places()
    if not geometry.placed:
        raise InputError(f"{name}.kernel: a kernel needs distances. Give model.coordinates, or leave it out.")
    if geometry.has_seam:
        if section.wrap is None:
            sources.warnings.append(
                f"{name}: the grid is periodic but the kernel's distances stop at its edges. "
                f"Set {name}.wrap to true to measure them around, or to false to keep this."
            )
    elif section.wrap and not geometry.globe:  # where chords go the short way anyhow
        raise InputError(f'{name}.wrap: it needs a grid with boundary = "periodic". Leave it out.')
    geometry = geometry.for_kernel(bool(section.wrap) and not geometry.globe)
    if section.aspect != 1:
        if len(geometry.periods) < 2:
            raise InputError(f"{name}.aspect: it needs places with two axes or more. Leave it out.")
        geometry = Stretched(geometry, stretch(compass(geometry), section.aspect, section.angle))
    return Kernel(variance, Correlation(section.kernel, section.length), geometry, section.nugget)


def _require_no_negative(sources: Sources, key: str, variance: Floats, items: str) -> None:
    if isinstance(variance, Indexed):
        with sources.collectively() as team:
            run = even_runs(team, len(variance)).owned
            negative = team.allgatherv(run[variance.once(run) < 0])
    elif variance.strides[0]:
        negative = np.flatnonzero(variance < 0)
    elif np.any(variance[:1] < 0):  # a single number, which has been broadcast
        raise InputError(f"{key}: negative for all {items}. A variance is positive or zero.")
    else:
        return
    if len(negative):
        raise InputError(f"{key}: negative for {items} {listing(negative)}. A variance is positive or zero.")


def _explicit(matrix: Sparse, name: str, size: int, items: str) -> Explicit:
    if matrix.shape != (size, size):
        raise InputError(f"{name}: it is {matrix.shape[0]} × {matrix.shape[1]}, but there are {size} {items}.")
    variance = matrix.diagonal()
    remedy = "A covariance is symmetric and positive semidefinite; correct it."
    if np.any(variance < 0):
        raise InputError(f"{name}: negative variance for {items} {listing(np.flatnonzero(variance < 0))}. {remedy}")
    deviation = np.sqrt(variance)
    single = np.array_equal(matrix.data, np.clip(matrix.data, -1e38, 1e38).astype(np.float32))
    allowed = _SINGLE if single else _ASYMMETRY
    mirrored = matrix.T.tocsr()
    skew = (matrix - mirrored).tocoo()  # its first entry that is too large lies above the diagonal
    entries = matrix.tocoo()
    if (bad := first_true(np.abs(skew.data) > allowed * deviation[skew.row] * deviation[skew.col])) is not None:
        i = skew.row[bad]
        j = skew.col[bad]
        raise InputError(
            f"{name}: not symmetric at {items} {i} and {j}: {matrix[i, j]:.10g} against {matrix[j, i]:.10g}. {remedy}"
        )
    covariance = Explicit(sp.csr_array((matrix + mirrored) / 2) if skew.nnz else matrix)
    too_large = np.abs(entries.data) > (1 + 1e-6) * deviation[entries.row] * deviation[entries.col]
    culprits = np.column_stack(entries.coords)[too_large][0] if too_large.any() else covariance.indefinite_part()
    if culprits is not None and single and (mended := _within_rounding(covariance.matrix)) is not None:
        return mended
    if culprits is not None:
        raise InputError(
            f"{name}: not positive: a combination of {items} {listing(culprits)} has negative variance. {remedy}"
        )
    return covariance


def _within_rounding(matrix: Sparse) -> Explicit | None:
    """Rounding leaves a singular covariance a little indefinite. Variances that are larger by as little mend it."""
    diagonal = sp.diags_array(matrix.diagonal())
    for share in (_SINGLE, 10 * _SINGLE):
        if (mended := Explicit(sp.csr_array(matrix + share * diagonal))).indefinite_part() is None:
            return mended
    return None
