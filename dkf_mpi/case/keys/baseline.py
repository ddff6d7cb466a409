"""The keys of [baseline]."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dkf_mpi.case.keys.section import Listed, Positive, Section, Source


class BaselineSection(Section):
    kind: Literal["mean", "seasonal"] = "mean"
    value: float | None = None
    trend: bool = False
    period: Positive | Annotated[list[Positive], Field(min_length=1, max_length=4)] | None = None
    harmonics: Annotated[int, Field(ge=1, le=12)] = 2
    covariates: Annotated[list[Source], Listed] = []
    transform: Literal["none", "sqrt", "log"] = "none"
    shift: float = 0.0

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        if self.kind == "mean" and self.model_fields_set & {"period", "harmonics"}:
            raise ValueError('period and harmonics go with kind = "seasonal"')
        if self.value is not None and (self.trend or self.covariates or self.kind != "mean"):
            raise ValueError("value is a constant that is not fitted, and goes with no trend or cycle, nor covariates")
        if self.shift and self.transform == "none":
            raise ValueError("shift belongs to a transform; give one, or leave it out")
        return self
