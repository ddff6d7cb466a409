"""The extended filter (Jazwinski, 1970): H is a function's Jacobian at the predicted mean, and F at the updated one."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.filters.method import B, Method
from dkf_mpi.models.evaluator import Tangent
from dkf_mpi.models.functions import Spread
from dkf_mpi.models.model import Model


class _Linearised(NamedTuple):
    """The revision of a model's dynamics at one point."""

    of: Hashable
    tangent: Tangent


def dynamics_checksum(model: Model) -> int:
    """A belief is always linearised at its own mean, so the point does not count."""
    dynamics = model.revision.dynamics
    dynamics = dynamics.of if isinstance(dynamics, _Linearised) else dynamics
    if model.stepping is not None:
        dynamics = "not linearised"
    return 0 if dynamics == 0 else int(hashlib.sha256(repr(dynamics).encode()).hexdigest()[:16], 16)


class Linearising(Method[B]):
    """Turns a model with functions into an affine one, which any linear method can take."""

    def linearised(self, model: Model, mean: Floats) -> Model:
        if model.stepping is None:
            return model
        F = self._stepping.tangent(mean, model.step)
        revision = model.revision._replace(dynamics=_Linearised(model.revision.dynamics, F))
        return replace(model, F=F, forcing=F.offset, flow=None, stepping=None, revision=revision)

    def sensed(self, model: Model, mean: Floats) -> Model:
        if model.sensing is None:
            return model
        H = self._sensing.tangent(mean, model.step)
        revision = model.revision._replace(sensors=(model.revision.sensors, H))
        return replace(model, H=H, offset=H.offset, sensing=None, revision=revision)

    @cached_property
    def _stepping(self) -> Spread:
        assert self.system.model.stepping is not None
        return Spread(self.team, self.layout, self.system.model.stepping, self._rows_of_F())

    @cached_property
    def _sensing(self) -> Spread:
        assert self.system.model.sensing is not None
        rows = np.union1d(self.sensors, self.system.structure.readout.readers(self.layout.owned))
        return Spread(self.team, self.layout, self.system.model.sensing, rows)

    def _rows_of_F(self) -> Ints:
        """All that this rank ever reads."""
        return np.arange(self.system.states)
