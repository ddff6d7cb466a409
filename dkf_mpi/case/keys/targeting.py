"""The keys of [targeting]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dkf_mpi.case.keys.section import Count, Intervals, Listed, Positive, Section, Source, Whole


class Selection(Section):
    """States picked by where they are."""

    points: Source = None
    region: Intervals | None = None
    center: Annotated[list[float], Listed] | None = None
    radius: Positive | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        ways = sum(way is not None for way in (self.points, self.region, self.center))
        if ways != 1 or (self.center is None) != (self.radius is None):
            raise ValueError("give one of points, region, and center with radius")
        return self


class TargetingSection(Section):
    ensemble: Source = None
    coordinates: Source = None
    routine: Any = None
    routine_variance: Source = None
    candidates: Any = None
    verification: Any
    times: Annotated[list[Whole], Field(min_length=1, max_length=1000), Listed] = [0]
    lead: Annotated[int, Field(ge=0, le=10**6)] = 0
    variance: Source
    count: Count = 1
    search: Literal["exhaustive", "greedy", "naive"] = "greedy"
    direction: Literal["backward", "forward"] = "backward"

    @model_validator(mode="after")
    def _keys_suit_the_prior(self) -> Self:
        given = self.model_fields_set
        if self.ensemble is None and (strays := sorted(given & {"coordinates", "routine", "routine_variance"})):
            raise ValueError(f"{strays[0]} goes with an ensemble file; otherwise the case supplies it")
        if self.ensemble is not None and (strays := sorted(given & {"times", "lead"})):
            raise ValueError(f"{strays[0]} needs the case's model; in an ensemble file, each time is more columns")
        if (self.routine is None) != (self.routine_variance is None):
            raise ValueError("routine and routine_variance go together; give both or neither")
        if sorted(set(self.times)) != self.times or self.times[-1] > 10**6:
            raise ValueError("times are steps after the last row, up to a million; list each once, in rising order")
        return self
