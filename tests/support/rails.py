"""The exact filter and smoother on the steel rail, at a few hundred nodes, from transposed solves.

With T = (E − dt A)⁻¹ E, a step is x ← T (x + w). So gᵀ x[k] sums (Tᵀ)ʲ g times the white noise of j steps before.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import splu

from support.regression import Regression

PROCESS, INITIAL, SENSOR = 0.01, 1.0, 0.01


@dataclass(frozen=True)
class Rail:
    folder: Path
    size: int
    dt: float
    steps: int
    forecast: int = 0  # steps; with any, the case also smooths and summarises the regions

    def case(self, **filter_keys):
        beyond = {"smooth": True, "forecast": self.forecast, "summaries": self._regions}
        return {
            "model": {"E": self._path("E"), "A": self._path("A"), "dt": self.dt},
            "process_noise": {"variance": PROCESS, "factor": self._path("E")},
            "initial": {"variance": INITIAL},
            "observations": {"H": self._path("C"), "variance": SENSOR, "values": self.exact.values},
            "filter": filter_keys,
            "output": {"covariance": False} | (beyond if self.forecast else {}),
        }

    def errors(self, result):
        return self.exact.errors(result)

    def _path(self, name):
        return self.folder / f"rail_{self.size}_c60.{name}"

    @cached_property
    def _regions(self):
        """The means of all nodes, and of those within some hops of three of them."""
        linked = sp.csr_array(scipy.io.mmread(self._path("E"))) != 0
        hops = shortest_path(linked, unweighted=True, indices=np.random.default_rng(4).choice(self.size, 3))
        inside = np.vstack([np.ones(self.size), hops <= 3, hops <= self.size**0.5 / 4])
        return sp.csr_array(inside / inside.sum(axis=1, keepdims=True))

    @cached_property
    def exact(self):
        E, A, C = (sp.csc_array(scipy.io.mmread(self._path(name))) for name in "EAC")
        solver = splu(sp.csc_array(E - self.dt * A))
        states = np.random.default_rng(2).choice(self.size, 300, replace=False)
        m = C.shape[0]
        back = [sp.vstack([C, sp.eye_array(self.size, format="csr")[states], self._regions]).T.toarray()]
        steps = self.steps + self.forecast
        for _ in range(steps - 1):
            back.append(E.T @ solver.solve(back[-1], "T"))

        def between(first, second, product):
            noise = sum(product(back[first - step], back[second - step]) for step in range(min(first, second)))
            return INITIAL * product(back[first], back[second]) + PROCESS * noise

        joint = SENSOR * np.eye(self.steps * m)
        cross = np.zeros((steps, self.steps * m, back[0].shape[1] - m))
        for read in range(self.steps):
            columns = slice(read * m, (read + 1) * m)
            for step in range(steps):
                block = between(step, read, lambda a, b: a.T @ b[:, :m])
                cross[step, columns] = block[m:].T
                if read <= step < self.steps:
                    joint[step * m : (step + 1) * m, columns] += block[:m]
        prior = [between(step, step, lambda a, b: np.sum(a * b, axis=0)[m:]) for step in range(steps)]
        return Regression(states, joint, cross, np.array(prior), self.forecast)
