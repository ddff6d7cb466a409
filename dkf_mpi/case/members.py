"""An ensemble file as members × variables."""

from typing import NamedTuple

import numpy as np

from dkf_mpi.arrays import Array, dense
from dkf_mpi.case.keys.targeting import TargetingSection
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.states import listed_states, places_of
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import Axis, Labelled
from dkf_mpi.formats.names import REMARK_NAMES, plain
from dkf_mpi.formats.objects import as_pandas, as_sheet
from dkf_mpi.formats.sheets import Sheet

_MEMBER_NAMES = ("member", "members", "mem", "ens", "ensemble", "realization", "realisation", "number", "sample")
_LABELS = ("id", "index", *_MEMBER_NAMES, *REMARK_NAMES)


class Ensemble(NamedTuple):
    members: Array
    variables: Roster


def read_members(sources: Sources, section: TargetingSection, states: Roster | None) -> Ensemble:
    """The variables are those of targeting.coordinates, or the case's states if they are as many.

    Unless labels tie them to either, further axes are flattened in C order.
    """
    key = "targeting.ensemble"
    name = sources.name(key, section.ensemble)
    given = _load(sources, key, section.ensemble)
    shape = given.values.shape
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"{name}: the shape is {shape}. Give a row a member and a column a variable.")
    variables = listed_states(sources, "targeting.coordinates", section.coordinates)
    axis = _member_axis(given, variables if states is None or variables.sites else states)
    labels = given.along(*(at for at in range(len(shape)) if at != axis))
    if variables.sites is None and states is not None and labels.size in _sizes(states):
        variables = states
    members = np.moveaxis(given.values, axis, 0).reshape(shape[axis], -1)
    variables.warnings = sources.warnings
    if (order := variables.order(name, labels, defines=True, spare=True)) is not None:
        members = members[:, order]
    if variables is states and members.shape[1] != states.size:
        variables = sources.roster("states", members.shape[1])
    if section.coordinates is not None:
        places_of(variables, members.shape[1])
    return Ensemble(members, variables)


def _sizes(states: Roster) -> tuple[int, int]:
    """The number of states, and that of the cells with those under a mask."""
    return states.size, int(np.prod(states.geometry.cell_shape))


def _load(sources: Sources, key: str, value: object) -> Labelled:
    frame = as_pandas(key, value)
    if frame is not None and frame.ndim == 2 and any(plain(str(name)) in _LABELS for name in frame.columns):
        return _from_table(as_sheet(key, frame))
    loaded = sources.load_labelled(key, value)
    if isinstance(loaded, Sheet):
        return _from_table(loaded)
    return loaded if isinstance(loaded, Labelled) else Labelled(dense(loaded))


def _member_axis(given: Labelled, variables: Roster) -> int:
    """The one that is named so; or else the first that is not evidently of the variables."""
    named = [at for at, axis in enumerate(given.axes) if plain(axis.name) in _MEMBER_NAMES]
    free = [at for at, axis in enumerate(given.axes) if not (axis.direction or variables.claims(given.along(at)))]
    return [*named, *free, 0][0]


def _from_table(sheet: Sheet) -> Labelled:
    """Without the columns that label the members, or a row that numbers the variables."""
    names = [plain(name) or ("unnamed" if at else "index") for at, name in enumerate(sheet.header or [])]
    skipped = [at for at, name in enumerate(names) if name in _LABELS] or [0] * (not sheet.holds_numbers(0))
    members = sheet.complete_numbers(skipped)
    header = np.array([name for at, name in enumerate(sheet.header or []) if at not in skipped])
    if sheet.header is None and _counts(np.sort(members[0])):
        header = members[0]
        members = members[1:]
    if members.shape[1] == sheet.width and _counts(members[:, 0]):
        header = header[1:]
        members = members[:, 1:]
    variables = Axis("variables", None, {"id": header}, 1, heading=True) if len(header) else Axis("variables")
    return Labelled(members, (Axis("member"), variables))


def _counts(numbers: Array) -> bool:
    return len(numbers) > 2 and numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))
