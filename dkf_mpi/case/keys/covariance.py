"""The keys of a covariance, and of [initial]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dkf_mpi.case.keys.model import Formula
from dkf_mpi.case.keys.section import Listed, Positive, Section, Source


class CovarianceSection(Section):
    variance: Source = None
    kernel: Literal["exponential", "matern32", "matern52", "gaussian"] | None = None
    length: Positive | None = None
    nugget: Annotated[float, Field(ge=0, le=1)] = 0.0
    aspect: Positive = 1.0
    angle: float = 0.0
    wrap: bool | None = None
    matrix: Source = None
    factor: Source = None
    modes: Annotated[list[Formula], Field(min_length=1), Listed] | None = None
    plus: Annotated[list[dict[str, Any]], Listed] = []  # further covariances, whose keys are checked when they are read

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        by_station = self.matrix is None and getattr(self, "stations", None) is not None  # its table may give it
        if (self.variance is None) == (self.matrix is None) and not by_station:
            raise ValueError("give either variance or matrix" + ", not both" * (self.matrix is not None))
        if (self.kernel is None) != (self.length is None):
            raise ValueError("kernel and length go together; give both or neither")
        if self.kernel is not None and self.matrix is not None:
            raise ValueError("a kernel goes with variance, not with matrix")
        if self.modes is not None and (self.factor is not None or self.kernel is not None):
            raise ValueError("modes are the columns of a factor, and go with variance or matrix alone")
        if self.kernel is None and (self.nugget or self.wrap):
            raise ValueError("nugget and wrap belong to a kernel; give one, or leave them out")
        if (self.kernel is None or self.wrap) and (self.aspect != 1 or self.angle):
            raise ValueError("aspect and angle belong to a kernel without wrap; give one, or leave them out")
        return self


class InitialSection(CovarianceSection):
    mean: Source = 0.0
    formula: Annotated[list[Formula], Listed] | None = None  # added to the mean
