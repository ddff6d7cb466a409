"""The base of every section of a case file, and the types of its values."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, lt=2**62)]
Whole = Annotated[int, Field(ge=0, lt=2**62)]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Listed = BeforeValidator(_as_list)
#: A file name, a number, nested lists or an array. `Sources` checks it when it is read.
Source = Any


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)
