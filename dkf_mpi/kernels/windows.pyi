from collections.abc import Sequence

from dkf_mpi.arrays import Floats, Ints, Sparse

NUGGETS: tuple[float, ...]

class SingularFamily(Exception): ...
class SingularWindow(Exception): ...

class Window:
    first_tile: int
    last_tile: int
    panel_size: int
    stack_size: int
    gram_size: int
    largest: int
    def __init__(
        self,
        starts: Ints,
        states: Ints,
        pivots: Ints,
        parent: Ints,
        tiles: Ints,
        tile_fronts: Ints,
        gram_sizes: Ints,
        sensors: Ints,
        sensor_fronts: Ints,
        sensor_kinds: Ints,
        first_tile: int,
        last_tile: int,
    ) -> None: ...

class Engine:
    nugget: float
    def __init__(
        self,
        windows: Sequence[Window],
        states: int,
        family_starts: Ints,
        packed_starts: Ints,
        members: Ints,
        tile_sizes: Ints,
        F: Sparse,
        E: Sparse | None,
        Q: Floats,
    ) -> None: ...
    def use(self, prior: Floats, posterior: Floats, forecast: Floats, H: Sparse, loaded: bool) -> None: ...
    def assimilate(self, window: Window, panels: Floats) -> float: ...
    def solve(self, window: Window, panels: Floats, innovation: Floats, misfit: Floats) -> Floats: ...
