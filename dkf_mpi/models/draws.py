"""Random numbers that depend on the seed, their purpose, the step and the global index alone."""

from collections.abc import Callable
from enum import IntEnum
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.kernels import hashing

#: Draws a fixed set of a random vector's components, given a key.
Sampler: TypeAlias = Callable[[int], Floats]


class Purpose(IntEnum):
    SITES = 0
    STATE = 1
    SENSOR = 2
    DROPOUT = 3
    TRIAL_STATE = 4
    TRIAL_SENSOR = 5
    MEMBERS = 6
    WITHHELD = 7
    ROTATION = 8
    SAMPLE_STATE = 9
    SAMPLE_SENSOR = 10


def key_for(seed: int, purpose: Purpose, step: int = 0) -> int:
    return keys_for(seed, purpose, step, 1)[0]


def keys_for(seed: int, purpose: Purpose, step: int, count: int) -> list[int]:
    return np.random.SeedSequence(seed, spawn_key=(int(purpose), step)).generate_state(count, np.uint64).tolist()


def uniform(key: int, index: Ints) -> Floats:
    return hashing.uniform(key, np.ascontiguousarray(index, np.int64).ravel()).reshape(index.shape)


def normal(key: int, index: Ints) -> Floats:
    values = uniform(key, index)
    return ndtri(values, out=values)
