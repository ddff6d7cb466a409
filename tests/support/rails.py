"""The exact filter on the steel rail, at a few hundred nodes, from transposed solves.

With T = (E − dt A)⁻¹ E, a step is x ← T (x + w). So gᵀ x[k] sums (Tᵀ)ʲ g times the white noise of j steps before.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from support.regression import Regression

PROCESS, INITIAL, SENSOR = 0.01, 1.0, 0.01


@dataclass(frozen=True)
class Rail:
    folder: Path
    size: int
    dt: float
    steps: int

    def case(self, **filter_keys):
        return {
            "model": {"E": self._path("E"), "A": self._path("A"), "dt": self.dt},
            "process_noise": {"variance": PROCESS, "factor": self._path("E")},
            "initial": {"variance": INITIAL},
            "observations": {"H": self._path("C"), "variance": SENSOR, "values": self._exact.values},
            "filter": filter_keys,
            "output": {"covariance": False},
        }

    def errors(self, result):
        return self._exact.errors(result)

    def _path(self, name):
        return self.folder / f"rail_{self.size}_c60.{name}"

    @cached_property
    def _exact(self):
        E, A, C = (sp.csc_array(scipy.io.mmread(self._path(name))) for name in "EAC")
        solver = splu(sp.csc_array(E - self.dt * A))
        states = np.random.default_rng(2).choice(self.size, 300, replace=False)
        m = C.shape[0]
        back = [sp.vstack([C, sp.eye_array(self.size, format="csr")[states]]).T.toarray()]
        for _ in range(self.steps - 1):
            back.append(E.T @ solver.solve(back[-1], "T"))

        def between(later, earlier, product):
            noise = sum(product(back[later - step], back[earlier - step]) for step in range(earlier))
            return INITIAL * product(back[later], back[earlier]) + PROCESS * noise

        joint = SENSOR * np.eye(self.steps * m)
        cross = np.zeros((self.steps, self.steps * m, len(states)))
        for earlier in range(self.steps):
            for later in range(earlier, self.steps):
                block = between(later, earlier, lambda a, b: a.T @ b[:, :m])
                rows, columns = (slice(step * m, (step + 1) * m) for step in (later, earlier))
                joint[rows, columns] += block[:m]
                cross[later, columns] = block[m:].T
        prior = [between(step, step, lambda a, b: np.sum(a * b, axis=0)[m:]) for step in range(self.steps)]
        return Regression(states, joint, cross, np.array(prior))
