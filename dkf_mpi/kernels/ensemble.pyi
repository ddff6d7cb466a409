from dkf_mpi.arrays import Floats, Ints

def absorb(
    X: Floats,
    mean: Floats,
    places: Floats,
    rows: Ints,
    row_starts: Ints,
    sensors: Floats,
    sensor_places: Floats,
    nearby: Ints,
    nearby_starts: Ints,
    periods: Floats,
) -> None: ...
def settle(
    Y: Floats, excess: Floats, places: Floats, rows: Ints, row_starts: Ints, periods: Floats, variance: Floats
) -> None: ...
def runge_kutta_stage(
    Y: Floats,
    edge: Floats,
    stencil: Ints,
    forcing: float,
    mu: float,
    start: Floats,
    share: float,
    total: Floats,
    reach: float,
    following: Floats,
) -> None: ...
