from typing import Any, TypeAlias

from dkf_mpi.arrays import Floats, Ints, Sparse

_Compressed: TypeAlias = tuple[Floats, Ints, Ints]

class Rows:
    def __init__(self, matrix: Sparse, with_values: bool = True) -> None: ...

class Sender:
    nugget: float
    singular: int
    def __init__(
        self,
        subsystem: Any,
        packed_starts: Ints,
        sensors: Rows,
        own_sensors: Ints,
        regressors: Rows,
        first_own_knot: Ints,
    ) -> None: ...
    def send(
        self, prior: Floats, H: Rows, forecasts: Rows, records: Floats
    ) -> tuple[_Compressed, _Compressed, Ints, float]: ...

class Regression:
    def __init__(
        self, wanted: Rows, held: Rows, regressors: Rows, first_knot: Ints, record_of_knot: Ints, column_of: Ints
    ) -> None: ...
    def __call__(self, records: Floats) -> tuple[_Compressed, Ints, Floats]: ...
