"""Inflation, held to what the readings take back.

It offsets the update's sampling error. Where no sensor takes it back, it would compound without bound.
"""

import numpy as np

from dkf_mpi.arrays import Flags, Floats
from dkf_mpi.models.propagator import Product

#: The surplus allowed under a nonlinear model, where it also stands for errors that the members do not follow.
NONLINEAR_SURPLUS = 2.0


def read_alone(read: Product, present: Flags, count: int) -> Flags:
    """Collective. Which of the owned states have a sensor to themselves. Its noise bounds their variance."""
    H = read.matrix
    alone = present & (np.diff(H.indptr) == 1)
    readers = np.zeros(count)
    read.halo.add_to_owners(np.bincount(H.indices[H.indptr[:-1][alone]], minlength=H.shape[1]).astype(float), readers)
    return readers > 0


def restrain(X: Floats, forecast: Floats, analysis: Floats, surplus: Floats, most: float, exempt: Flags) -> Floats:
    """Shrinks perturbations in place, given their variances before the inflation and after the update.

    A state's surplus is the factor by which inflations and updates together have raised its variance. Returns the
    new one, which is at most `most`.
    """
    change = np.divide(analysis, forecast, out=np.ones(len(X)), where=(forecast > 0) & ~exempt)
    surplus = np.where(exempt, 1, surplus) * change
    over = surplus > most
    X[over] *= np.sqrt(most / surplus[over])[:, None]
    return np.clip(surplus, 1, most)
