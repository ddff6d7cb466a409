from collections.abc import Callable
from typing import Any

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
    def __init__(self, subsystem: Any, packed_starts: Ints) -> None: ...
    def use_model(self, F: Sparse, Q: Floats, H: Sparse, Q_starts: Ints | None = None) -> None: ...
    def use_load(self, E: Sparse | None) -> None: ...
    def use_knots(self, rows: Sparse) -> None: ...
    def use_covariances(self, prior: Floats, posterior: Floats, forecast: Floats, first_forecast: int = 0) -> None: ...
    def assimilate(self, window: Window, panels: Floats) -> float: ...
    def factorise(
        self, window: Window, panels: Floats, extra: Callable[[Ints, Ints, Floats], None] | None = None
    ) -> float: ...
    def emit(self, window: Window, knots: Floats | None = None) -> None: ...
    def load_readings(self, window: Window, innovations: Floats, x: Floats) -> None: ...
    def substitute(self, window: Window, panels: Floats, x: Floats, upwards: bool) -> None: ...
    def solve(
        self, window: Window, panels: Floats, innovation: Floats, misfit: Floats, knots: Floats | None = None
    ) -> Floats: ...
