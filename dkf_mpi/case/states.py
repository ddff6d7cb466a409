"""The states as a table of coordinates lists them."""

from dataclasses import replace

from dkf_mpi.case.coordinates import read_places
from dkf_mpi.case.keys.model import LayeredModel
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.labels.sites import Sites
from dkf_mpi.case.sources import Sources
from dkf_mpi.case.spread_places import read_spread_places
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry, Unplaced
from dkf_mpi.models.layers import Layers


def listed_states(sources: Sources, key: str, value: object) -> Roster:
    """With the table's ids and places, in its order. Without a table, even their number is open."""
    if value is None:
        return sources.roster("states")
    if (places := read_spread_places(sources, key, value)) is None:
        places = read_places(sources, key, value, beside_axes=False)
        if places.ids and len(set(places.ids)) < len(places.ids):  # fields may share them
            places = places._replace(ids=None)
    return Roster(
        "states",
        places.points.size,
        sources.warnings,
        places.ids or None,
        sources.name(key, value),
        Sites(places.points, source=sources.name(key, value)),
    )


def places_of(listed: Roster, count: int, fields: int = 1) -> Geometry:
    """Those of `listed_states`, once the model has shown how many states there are: a place for each node."""
    nodes, rest = divmod(count, fields)
    if rest:
        raise InputError(f"model.fields: {count} states do not divide into {fields} fields. Give each the same nodes.")
    if listed.sites is None:
        return Unplaced(nodes)
    geometry = listed.sites.geometry
    axes = len(geometry.periods)
    if geometry.size != nodes or not 1 <= axes <= 3:
        item = "state" if fields == 1 else "node"
        raise InputError(
            f"{listed.sites.source}: {geometry.size} rows of {axes} coordinates for {nodes} {item}s. "
            f"Give each {item} 1 to 3."
        )
    return geometry


def with_fields(sources: Sources, model: LayeredModel, nodes: Roster, states: Roster) -> Roster:
    """The states of all fields, whose ids a matrix may have set already."""
    assert model.fields is not None and nodes.sites is not None
    geometry = Layers(base=nodes.geometry, fields=tuple(model.fields), units=tuple(model.units or ()))
    sources.objects["model.fields"] = " ".join(geometry.fields)  # a table's order counts too
    sites = replace(nodes.sites, geometry=geometry)
    return replace(states, size=geometry.size, sites=sites, nodes=replace(nodes, items="nodes"))
