"""The keys of [output]."""

from dkf_mpi.case.keys.section import Section, Whole


class Output(Section):
    every: Whole = 1
    covariance: bool = True
    gains: bool = True
    innovations: bool = True
    covariance_every: Whole = 0
    checkpoint_every: Whole | None = None
