"""The items of one kind in a case, such as its states, and which entry of an input belongs to each."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Ints, listing
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.errors import InputError
from dkf_mpi.formats.labelled import Labels
from dkf_mpi.formats.names import plain, positions
from dkf_mpi.models.geometry import Geometry, Unplaced

OPEN = -1  # the size of a roster that a matrix is yet to fix
_AXIS_NAMES = {"states": ("state", "node", "cell", "variable"), "sensors": ("sensor", "station", "site", "obs")}


@dataclass
class Roster:
    """Items without ids take those of the first input that has any, so that the later inputs must agree with it."""

    items: str  # what they are, in the plural
    size: int
    warnings: list[str]
    ids: list[str] | None = None
    source: str = ""  # of the ids, for messages
    sites: Sites | None = None
    #: whether the ids may be mere headings, which give way to other names altogether
    loose: bool = False
    #: whether their source sets the items' order, as F does and a table of variances does not
    settled: bool = True
    #: whether an input may hold entries for other ids too, as a table of all of an agency's stations does
    spare: bool = False
    #: a second name for each, which several may share: an entry for a station serves all its instruments
    groups: list[str] | None = None
    #: of sensors: the states, whose ids they may go by if each reads one
    states: "Roster | None" = None
    #: of states, where the case names their fields: those of one field
    nodes: "Roster | None" = None

    @property
    def names(self) -> list[str] | None:
        """The ids, if they are beyond doubt."""
        return self.ids if self.settled and not self.loose else None

    @property
    def geometry(self) -> Geometry:
        return Unplaced(self.size) if self.sites is None else self.sites.geometry

    def subset(self, items: str, index: Ints) -> "Roster":
        """Some of the states. Without ids they go by their numbers among all."""
        ids = [self.names[at] if self.names else str(at) for at in index]
        sites = self.sites and replace(self.sites, reads=lambda: index)
        return Roster(items, len(index), self.warnings, ids, "the case", sites, loose=not self.names, spare=True)

    def claims(self, labels: Labels) -> bool:
        """Whether an axis is evidently of these items, by its name or its ids."""
        if any(plain(axis.name).removesuffix("s") in _AXIS_NAMES.get(self.items, ()) for axis in labels.axes):
            return True
        if self.items == "states" and labels.size == self.size and any(a.direction == "x" for a in labels.axes):
            return True
        names = labels.ids(self.ids)
        if not (names and self.ids) or counts(names) or labels.size != self.size:
            return False
        return -1 not in _positions(names, self.ids)

    def knows(self, names: list[str]) -> bool:
        """Whether any of the names is an id. A count is what programs write for want of ids, so all of it must be."""
        found = _positions(names, [*(self.ids or []), *(self.groups or [])])
        if counts(names) and (names[0] == "0" or counts(self.ids or [])):
            return min(found) >= 0
        return max(found, default=-1) >= 0

    def borrow_ids(self, names: list[str] | None) -> None:
        """Sensors without ids take those of the states that they read, if an input calls them so."""
        if self.ids or not (names and self.states and self.states.names and self.sites and self.sites.reads):
            return
        if len(names) == self.size and _numbering(names) is None and (read := self.sites.reads()) is not None:
            if _positions([self.states.names[read[0]]], names) == [-1]:  # known without all the states' ids
                return
            ids = [self.states.names[at] for at in read]
            if -1 not in _positions(names, ids):
                self.adopt(self.states.source, ids)

    def order(self, where: str, labels: Labels, defines: bool = False, spare: bool = False) -> Ints | None:
        """Each item's position among the entries; None if they are to be taken as they stand.

        `defines` says that this input sets the order of items that have no ids yet; `spare`, that it may cover more
        places than theirs.
        """
        if self.size == OPEN:
            self.size = labels.size
            defines = True
        names = labels.ids(self.ids)
        self.borrow_ids(names)
        if names and self.ids and self.knows(names):
            return self._by_id(where, names, self.ids)
        if (order := self.by_place(where, labels)) is not None:
            if labels.size > self.size and not (spare or self.spare):
                raise InputError(f"{where}: {labels.size} places for {self.size} {self.items}. Leave the others out.")
            return order
        if names is None or labels.size != self.size:  # the caller knows best what to say of the size
            return None
        return self._by_other_names(where, names, labels.heading, defines)

    def by_place(self, where: str, labels: Labels) -> Ints | None:
        return None if self.sites is None else self.sites.order(where, labels, self.items, self.warnings)

    def _by_id(self, where: str, names: list[str], ids: list[str]) -> Ints | None:
        if names == ids:
            return None
        order = np.array(_positions(ids, names))
        shared = np.bincount(order + 1)[1:].max(initial=0) > 1
        if self.groups:
            order = np.where(order < 0, _positions(self.groups, names), order)
        others = np.array(names)[np.setdiff1d(np.arange(len(names)), order)]
        repeated = others[np.array(_positions(others.tolist(), np.array(names)[order[order >= 0]].tolist()), int) >= 0]
        if len(repeated) or shared:
            name = repeated[0] if len(repeated) else Counter(ids).most_common(1)[0][0]
            raise InputError(f"{where}: the id {str(name)!r} occurs twice, here or in {self.source}. Keep one.")
        if order.min() < 0:
            instead = f", and one for {listing(others)} instead" if len(others) else ""
            raise InputError(
                f"{where}: it has no entry for {listing(np.array(ids)[order < 0])}{instead}. "
                f"Give one for each of the {self.items}, under its id in {self.source}."
            )
        if len(others) and not self.spare:
            raise InputError(f"{where}: {listing(others)}: not among the {self.items} in {self.source}. Remove them.")
        if not self.settled and np.any(np.diff(order) < 0):
            remedy = ", or list them in model.coordinates" if self.items == "states" else ""
            raise InputError(
                f"{where}: its ids stand in another order than in {self.source}, and nothing says which is that of "
                f"the {self.items}. Put both in their order{remedy}."
            )
        return order

    def _by_other_names(self, where: str, names: list[str], heading: bool, defines: bool) -> Ints | None:
        """None of the names is a known id."""
        numbers = _numbering(names)
        if counts(names):
            if defines and self.ids is None and names[0] == "1":
                self.adopt(where, names, loose=True)
            return None
        if self.ids is not None and not self.loose:
            fault = f"{where}: {listing(np.array(names))} are not the ids of the {self.items} in {self.source}"
            if not heading:
                raise InputError(f"{fault}, which are {listing(np.array(self.ids))}. Use those, or leave the ids out.")
            self.warnings.append(f"{fault}, so their order counts")
            return None
        if numbers is not None and not (defines and numbers.min() == 1):
            return np.argsort(numbers)
        if self.ids is not None and not (heading or counts(self.ids)):
            self.warnings.append(f"{where}: its ids are not the labels in {self.source}, so their order counts")
        elif not (defines or heading) and self.size > 1:
            self.warnings.append(
                f"{where}: nothing else names the {self.items}, so {listing(np.array(names))} are taken to be in "
                "their order"
            )
        self.adopt(where, names, loose=heading, settled=defines)
        return None

    def adopt(self, where: str, names: list[str], loose: bool = False, settled: bool = True) -> None:
        if len(set(names)) == len(names):
            self.ids = names
            self.source = where
            self.loose = loose
            self.settled = settled


def counts(names: list[str]) -> bool:
    """Whether the names are 0, 1, 2, … or 1, 2, 3, …"""
    start = int(names[:1] == ["1"])
    return bool(names) and all(name == str(number) for number, name in enumerate(names, start))


def _numbering(names: list[str]) -> Ints | None:
    """The names as numbers, if they are a count in some order."""
    if not all(name.isdecimal() and len(name) < 18 for name in names):
        return None
    numbers = np.array([int(name) for name in names])
    return numbers if counts([str(number) for number in np.sort(numbers)]) else None


def _positions(wanted: list[str], among: list[str]) -> list[int]:
    """Exact spellings first, since states may be called u and U."""
    exact = {name: at for at, name in enumerate(among)}
    found = [exact.get(name, -1) for name in wanted]
    if -1 not in found:
        return found
    taken = set(found)
    return [
        near if at < 0 and near not in taken else at for at, near in zip(found, positions(wanted, among), strict=True)
    ]
