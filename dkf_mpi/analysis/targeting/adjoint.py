"""Takes weighted sums of the states back through a step of the model. They stay sparse in a local model."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from dkf_mpi.arrays import Sparse, compress_columns, pieces
from dkf_mpi.models.model import Model
from dkf_mpi.models.operators import whole

_NEGLIGIBLE = 1e-24  # of a sum's largest weight; so far below rounding that the states' units do not matter
_ENTRIES = 2**23  # of the right sides in one solve


class Adjoint:
    """Since x⁺ = E⁻¹ (F x + w), weights W on x⁺ are W E⁻¹ on the noise, and W E⁻¹ F on x."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def on_noise(self, weights: Sparse) -> Sparse:
        if self._model.E is None:
            return weights
        parts = []
        for part in pieces(weights.shape[0], _ENTRIES // weights.shape[1]):
            solved = self._transposed_E.solve(weights[part].T.toarray()).T
            sizes = np.abs(solved)
            solved[sizes < _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)] = 0
            parts.append(sp.csr_array(solved))
        return sp.vstack(parts, format="csr")

    def on_earlier_states(self, on_noise: Sparse) -> Sparse:
        weights, states = compress_columns(on_noise)
        return sp.csr_array(weights @ self._model.F.rows(states))

    @cached_property
    def _transposed_E(self) -> SuperLU:
        assert self._model.E is not None
        return splu(whole(self._model.E).T.tocsc(), "MMD_AT_PLUS_A")
