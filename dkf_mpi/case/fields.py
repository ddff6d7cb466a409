"""A case with named fields: each one's covariances and initial mean, and the fields that the sensors read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dkf_mpi.arrays import Array, Floats, Sparse, listing
from dkf_mpi.case.covariances import read_covariance
from dkf_mpi.case.document import Document
from dkf_mpi.case.formulas import on_nodes
from dkf_mpi.case.keys.covariance import CovarianceSection, InitialSection
from dkf_mpi.case.keys.schema import Initial, ProcessNoise
from dkf_mpi.case.keys.section import Section
from dkf_mpi.case.keys.spelling import respelt
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.covariance import Covariance, Factored
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.models.layers import by_field
from dkf_mpi.models.operators import StoredMatrix
from dkf_mpi.parallel.indexed import computed, joined

S = TypeVar("S", bound=Section)


def read_state_covariance(sources: Sources, name: str, section: ProcessNoise | Initial, states: Roster) -> Covariance:
    """Keys that are written once hold for each field, unless they give a matrix over all the states."""
    geometry = states.geometry
    _require_known(name, section.fields, states)
    if states.nodes is None or (
        not section.fields and _spans_fields(sources, f"{name}.matrix", section.matrix, states)
    ):
        return read_covariance(sources, name, section, states, lambda: geometry)
    if not section.fields and _spans_fields(sources, f"{name}.factor", section.factor, states):
        if section.kernel is None:
            return read_covariance(sources, name, section, states, lambda: geometry)
        factor = StoredMatrix(sources.matrix(f"{name}.factor", section.factor, states, states))
        if factor.shape != (states.size, states.size):
            raise InputError(f"{name}.factor: with a kernel it must be square, since only the states have places.")
        return Factored(
            factor, read_state_covariance(sources, name, section.model_copy(update={"factor": None}), states)
        )
    kind = InitialSection if isinstance(section, Initial) else CovarianceSection
    variances = _for_each_field(sources, f"{name}.variance", section.variance, states)
    parts = []
    for field, variance in zip(geometry.fields, variances, strict=True):
        keys = ({} if variance is None else {"variance": variance}) | section.fields.get(field, {})
        where = f"{name}.fields.{field}" if section.fields or variance is not section.variance else name
        own = overlaid(sources, where, section, keys, kind)
        parts.append(read_covariance(sources, where, own, states.nodes, lambda: geometry.of_nodes))
    return by_field(parts)


def read_initial_mean(sources: Sources, section: Initial, states: Roster) -> Floats:
    geometry = states.geometry
    count = len(geometry.fields)
    formulas: list[Any] = [*(section.formula or []), *[None] * count]
    if section.formula and (not geometry.placed or len(section.formula) > count):
        raise InputError("initial.formula: it needs the states' places, and at most one formula for each field.")
    if states.nodes is None:
        mean = sources.spread_vector("initial.mean", section.mean, states)
    else:
        means = []
        common = _for_each_field(sources, "initial.mean", section.mean, states)
        for number, field in enumerate(geometry.fields):
            own = section.fields.get(field, {})
            means.append(sources.vector(f"initial.fields.{field}.mean", own.get("mean", common[number]), states.nodes))
            formulas[number] = own.get("formula", formulas[number])
        mean = np.concatenate(means)
    if all(formula is None for formula in formulas):
        return mean
    added = joined([on_nodes(sources, "initial.formula", formula or 0.0, geometry) for formula in formulas[:count]])
    return computed(geometry.size, lambda states: mean[states] + added[states])


def overlaid(sources: Sources, where: str, section: Section, keys: dict[str, Any], kind: type[S]) -> S:
    """A section's keys, with those of one field in their place."""
    common = {key: getattr(section, key) for key in section.model_fields_set - {"fields", "units"}}
    return Document({}, sources.folder, where).validated(kind, common | respelt(keys, [kind]))


def on_fields(key: str, weights: Sparse, names: Sequence[str] | Array, geometry: Geometry) -> Sparse:
    """Moves each row from the first field to the one that it names, or to several, as in "a + b"."""
    fields = geometry.fields
    spellings, spelling = np.unique(names, return_inverse=True)
    chosen = np.array([fields_named(key, str(name), fields) for name in spellings], float)[spelling]
    at_nodes = weights[:, : geometry.nodes]
    moved = sp.hstack([sp.diags_array(flags) @ at_nodes for flags in chosen.T], format="csr")
    moved.eliminate_zeros()
    return moved


def fields_named(key: str, name: str, fields: Sequence[str]) -> list[bool]:
    terms = [term.strip() for term in name.split("+")]
    if not set(terms) <= set(fields) or len(set(terms)) < len(terms):
        raise InputError(f"{key}: {name!r} is no field, nor a sum of some. The fields are {listing(np.array(fields))}.")
    return [field in terms for field in fields]


def _require_known(name: str, tables: dict[str, Any], states: Roster) -> None:
    for field in tables:
        if states.nodes is None or field not in states.geometry.fields:
            raise InputError(f"{name}.fields.{field}: model.fields names no such field. Add it there, or remove this.")


def _spans_fields(sources: Sources, key: str, value: object, states: Roster) -> bool:
    """Whether a matrix has other than a row for each node."""
    if value is None:
        return False
    rows = sources.matrix(key, value, sources.roster("rows"), sources.roster("columns")).shape[0]
    return rows != states.geometry.nodes


def _for_each_field(sources: Sources, key: str, value: object, states: Roster) -> list[Any]:
    """The numbers may be one for all, or one for each node, each field or each state."""
    assert states.nodes is not None
    count = len(states.geometry.fields)
    if value is None or isinstance(value, int | float):
        return [value] * count
    if isinstance(value, list) and len(value) == count and np.ndim(value[0]) == 0:
        if count == states.nodes.size > 1:
            raise InputError(f"{key}: there are as many fields as nodes. Give a value for each state.")
        return value
    try:
        sources.vector(key, value, replace(states.nodes, warnings=[]))
    except InputError:
        return list(sources.vector(key, value, states).reshape(count, -1))
    return [value] * count
