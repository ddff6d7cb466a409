"""Numbers or formulas in x, y and z, evaluated at points."""

import re

import numpy as np

from dkf_mpi.arrays import Floats, first_true
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry
from dkf_mpi.parallel.indexed import computed
from dkf_mpi.parallel.layout import even_runs

_LONGEST = 10_000  # characters


def evaluate(key: str, formula: float | str, points: Floats) -> Floats:
    if not isinstance(formula, str):
        return np.full(len(points), float(formula))
    import numexpr

    names = {"pi": np.pi} | dict(zip("xyz", points.T, strict=False))
    hint = f"Write it with {', '.join(names)}, + - * / **, and functions such as sin, exp, sqrt and where."
    if len(formula) > _LONGEST or "^" in formula:
        raise InputError(f"{key}: {formula!r:.60} cannot be evaluated. {hint}")
    # numexpr works out whole numbers exactly, which for 9**9**9 would never end.
    text = re.sub(r"(?<![\w.])(?<![eE][+-])(\d+)(?![\w.])", r"\1.0", formula.strip())
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(numexpr.evaluate(text, names, {}, sanitize=True), len(points)).astype(
                float, casting="safe"
            )
    except (
        ArithmeticError,
        AttributeError,
        KeyError,
        MemoryError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"{error} is unknown" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        raise InputError(f"{key}: {formula!r:.60} cannot be evaluated: {cause}. {hint}") from None
    if (bad := first_true(~np.isfinite(values))) is not None:
        raise InputError(f"{key}: {formula!r:.60} is {values[bad]} at {points[bad].tolist()}. It must be finite.")
    return values


def on_nodes(sources: Sources, key: str, formula: float | str, geometry: Geometry) -> Floats:
    """Collective. Its value at each node, which on a large geometry is worked out when it is asked for."""
    if not isinstance(formula, str):
        return np.broadcast_to(float(formula), geometry.nodes)
    with sources.collectively() as team, team.together():
        evaluate(key, formula, geometry.formula_points(even_runs(team, geometry.nodes).owned))
    return computed(geometry.nodes, lambda nodes: evaluate(key, formula, geometry.formula_points(nodes)))
