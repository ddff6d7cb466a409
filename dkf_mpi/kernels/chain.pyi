from dkf_mpi.arrays import Floats

class Stretch:
    mean: Floats
    covariance: Floats
    loglikelihood: float
    def __init__(
        self,
        kept: Floats,
        lasting: Floats,
        noise: Floats,
        values: Floats,
        mean: Floats | float,
        covariance: Floats | float,
    ) -> None: ...

class Adjoint:
    pull: Floats
    grip: Floats
    by_log_persistence: Floats
    by_covariances: Floats
    by_noise: Floats
    def __init__(self, lasting: Floats) -> None: ...
    def retreat(self, stretch: Stretch, row: int, gap: float) -> None: ...
