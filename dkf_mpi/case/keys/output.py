"""The keys of [output]."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dkf_mpi.case.keys.section import Count, Intervals, Section, Source, Whole


class Region(Section):
    """One entry of [output.summaries]."""

    box: Intervals | None = None
    mask: Source = None
    field: str | None = None
    total: bool = False

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.box is not None and self.mask is not None:
            raise ValueError("give either a box or a mask")
        return self


class Output(Section):
    every: Whole = 1
    covariance: bool = True
    gains: bool = True
    innovations: bool = True
    covariance_every: Whole = 0
    checkpoint_every: Whole | None = None
    smooth: bool = False
    lag: Count = 10
    forecast: Annotated[int, Field(ge=0, le=10**6)] = 0
    samples: Whole = 0
    seed: Whole = 1
    summaries: Source = None
    subsystems: bool = False

    @property
    def backward_pass(self) -> bool:
        return self.smooth or self.samples > 0
