"""The base of every section of a case file, and the types of its values."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_rows(value: Any) -> Any:
    return [value] if isinstance(value, list) and value and not isinstance(value[0], list) else value


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, lt=2**62)]
Whole = Annotated[int, Field(ge=0, lt=2**62)]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
#: one for each axis; a single axis needs no outer brackets
Intervals = Annotated[list[Interval], Field(min_length=1, max_length=3), BeforeValidator(_as_rows)]
Listed = BeforeValidator(_as_list)
#: A file name, a number, nested lists or an array. `Sources` checks it when it is read.
Source = Any


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)
