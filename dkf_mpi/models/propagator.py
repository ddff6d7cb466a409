"""The model's step on a vector that is spread over the ranks."""

from dkf_mpi.arrays import Floats, Sparse, compress_columns
from dkf_mpi.models.system import System
from dkf_mpi.parallel.halo import Halo
from dkf_mpi.parallel.layout import Layout
from dkf_mpi.parallel.team import Team


class Product:
    """Some rows of a matrix, ready to multiply a distributed vector. Collective."""

    def __init__(self, team: Team, layout: Layout, rows: Sparse) -> None:
        self.matrix, columns = compress_columns(rows)
        self.halo = Halo(team, layout, columns)

    def __call__(self, owned: Floats) -> Floats:
        return self.matrix @ self.halo.gather(owned)


class Propagator:
    """The owned rows of Khan and Moura's equation 37; the halo brings the internal inputs. Collective."""

    def __init__(self, team: Team, layout: Layout, system: System) -> None:
        self._F = Product(team, layout, system.F.rows(layout.owned))
        self._B = None if system.B is None else system.B.rows(layout.owned)

    def __call__(self, owned: Floats, inputs: Floats | None) -> Floats:
        result = self._F(owned)
        if self._B is not None:
            result += self._B @ inputs
        return result
