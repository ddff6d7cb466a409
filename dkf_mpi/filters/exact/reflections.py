"""Householder elimination of an array whose rows may differ in size by any factor.

LAPACK rounds each entry in proportion to its whole column. While that is too coarse, pivoting on rows and columns
lets each row keep the digits of its own size.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.errors import NumericalError

#: An entry that has cancelled to this share of its terms is rounding.
ROUNDING = 1e-13
#: One that has cancelled to this share may be rounding that has built up over the steps.
DOUBTFUL = 1e-9
_TELLING = 1e-2  # of the sound entries of its column, from which a doubtful one changes the result
_COARSE = 1e7  # times its column's floor, from which an entry's rounding matters


class Eliminated(NamedTuple):
    #: An orthogonal matrix times the array. Under each pivot it is zero.
    array: Floats
    #: the columns that were eliminated, in their order; the others depend on these
    pivots: Ints
    #: how many of the first pivots were each the largest entry left
    graded: int


def eliminate(array: Floats, count: int, rounding: Floats, floors: Floats) -> Eliminated:
    """Makes the first `count` columns triangular. The last column, of weights, only rides along.

    `floors` has the size that matters in each of the other columns, and `rounding` each entry's uncertainty.
    An entry within that counts as zero, or a huge row's rounding would pass for a small variance.
    """
    array = np.where(np.abs(array) <= rounding, 0, array)
    pivots: list[int] = []
    while (done := len(pivots)) < min(count, len(array)):
        rest = array[done:]
        largest = np.abs(rest[:, :-1]).max(axis=0)
        if not largest[:count].any():
            break
        if np.all(largest <= _COARSE * floors):
            return Eliminated(array, np.append(pivots, _by_lapack(rest, largest[:count])).astype(np.int64), done)
        pivot = int(largest[:count].argmax())
        sizes = np.abs(rest[:, pivot])
        doubtful = sizes * ROUNDING <= DOUBTFUL * rounding[done:, pivot]
        if not floors[pivot] and doubtful.all():
            rest[:, pivot] = 0
            continue
        if floors[pivot] and np.any(sizes[doubtful] > _TELLING * max(floors[pivot], sizes[~doubtful].max(initial=0))):
            raise NumericalError(
                "a variance has become vastly larger than the sensors' noise, and rounding hides whether they "
                "see it. Lower the variance under [initial], or damp the states that grow unseen, as in a long gap."
            )
        _reflect(rest, rounding[done:], pivot)
        pivots.append(pivot)
    return Eliminated(array, np.array(pivots, np.int64), len(pivots))


def lengths(array: Floats) -> Floats:
    """Of the columns."""
    return np.sqrt(np.einsum("ij,ij->j", array, array))


def _reflect(array: Floats, rounding: Floats, pivot: int) -> None:
    """Clears one column below the first row, in place, and sets to zero whatever cancels on the way."""
    row = int(np.abs(array[:, pivot]).argmax())
    for part in (array, rounding):
        part[[0, row]] = part[[row, 0]]
    rows = np.flatnonzero(array[:, pivot])
    touched = array[rows]
    reflector = touched[:, pivot] / touched[0, pivot]
    length = np.linalg.norm(reflector)
    reflector[0] += length
    change = np.outer(reflector / (length * reflector[0]), reflector @ touched)
    touched -= change
    touched[1:, pivot] = 0
    doubt = np.maximum(rounding[rows], ROUNDING * np.abs(change))
    kept = np.abs(touched) > doubt
    kept[:, -1] = kept[0, pivot] = True
    array[rows] = touched * kept
    rounding[rows] = doubt * kept


def _by_lapack(array: Floats, largest: Floats) -> Ints:
    """Eliminates the leading columns, which have these largest entries, in place. Returns the pivots."""
    columns = np.flatnonzero(largest)
    (reflectors, scales), triangle = scipy.linalg.qr(array[:, columns], mode="raw", check_finite=False)
    rank = len(scales)
    others = array[:, len(largest) :]
    others[...] = lapack.dormqr("L", "T", reflectors[:, :rank], scales, others, 64 * (others.shape[1] + 65))[0]
    array[:rank, columns] = triangle
    array[rank:, columns] = 0
    return columns[:rank]
