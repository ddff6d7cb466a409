"""Numbers or formulas in x, y and z, evaluated at points."""

import re

import numpy as np

from dkf_mpi.arrays import Floats, first_true
from dkf_mpi.errors import InputError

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
