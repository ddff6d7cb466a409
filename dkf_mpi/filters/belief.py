"""What is known of the state, as a value that can be kept, stored and read back."""

import copy
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dkf_mpi.arrays import Array


class Packed(NamedTuple):
    """A belief as named, contiguous arrays."""

    #: this rank's parts; joined in rank order, each is the same on any number of ranks
    own: dict[str, Array]
    #: those that every rank holds alike
    shared: dict[str, Array]
    #: on reading: those that a stored belief may lack, and which then stay as they are
    optional: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Belief:
    """One rank's part of a belief. A method's subclass adds its arrays as fields."""

    #: the fields that every rank holds whole and alike
    shared: ClassVar[tuple[str, ...]] = ()
    #: whether it has taken in the readings of its step
    updated: bool = False

    def pack(self) -> Packed:
        """By default every field that is an array, under its own name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        own = {name: array for name, array in arrays.items() if name not in self.shared}
        return Packed(own, {name: arrays[name] for name in self.shared})

    def copy(self) -> Self:
        """One that shares no array with this one, or with the method that made it."""
        held = {field.name: getattr(self, field.name) for field in fields(self)}
        mutable = {name: value for name, value in held.items() if isinstance(value, np.ndarray | dict)}
        parts = {name: value.copy() for name, value in held.items() if isinstance(value, Belief)}
        return replace(self, **copy.deepcopy(mutable), **parts)  # type: ignore[arg-type]
