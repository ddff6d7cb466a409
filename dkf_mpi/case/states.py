"""The states as a table of coordinates lists them."""

from dkf_mpi.case.coordinates import read_places
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry, Unplaced


def listed_states(sources: Sources, key: str, value: object) -> Roster:
    """With the table's ids and places, in its order. Without a table, even their number is open."""
    if value is None:
        return sources.roster("states")
    places = read_places(sources, key, value, beside_axes=False)
    ids = places.ids if places.ids and len(set(places.ids)) == len(places.ids) else None  # fields may share them
    return Roster(
        "states",
        places.points.size,
        sources.warnings,
        ids,
        sources.name(key, value),
        Sites(places.points, source=sources.name(key, value)),
    )


def places_of(states: Roster, count: int) -> Geometry:
    """Those of `listed_states`, once the model has shown how many states there are."""
    if states.sites is None:
        return Unplaced(count)
    geometry = states.sites.geometry
    axes = len(geometry.periods)
    if geometry.size != count or not 1 <= axes <= 3:
        raise InputError(
            f"{states.sites.source}: {geometry.size} rows of {axes} coordinates for {count} states. "
            "Give each state 1 to 3."
        )
    return geometry
