"""The free keys, and the coordinates in which they are searched."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkf_mpi.analysis.fitting.objective import Space
from dkf_mpi.case.document import Document, spelt_key
from dkf_mpi.errors import InputError

_MODEL_SECTIONS = ("model", "process_noise", "initial", "observations")
_RANGE = 1e40  # by which a positive key may fall or rise from its start


@dataclass(frozen=True)
class Parameter:
    """A key that must be positive is searched by its logarithm; any other as it is."""

    key: str
    start: float
    low: float
    high: float
    logarithmic: bool

    def value(self, at: float) -> float:
        value = self.start * math.exp(at) if self.logarithmic else at
        return min(max(float(value), self.low), self.high)

    def position(self, value: float) -> float:
        return math.log(value / self.start) if self.logarithmic else value

    def slope(self, at: float) -> float:
        return self.value(at) if self.logarithmic else 1.0


def search_space(parameters: list[Parameter]) -> Space:
    return Space(
        np.array([parameter.position(parameter.low) for parameter in parameters]),
        np.array([parameter.position(parameter.high) for parameter in parameters]),
        np.array([parameter.logarithmic for parameter in parameters]),
        np.array([p.logarithmic and bool({"variance", "matrix"} & set(p.key.split("."))) for p in parameters]),
    )


def free_parameters(
    document: Document,
    keys: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    valid: Callable[[Document], bool],
) -> list[Parameter]:
    """`valid` says whether a case would load; it shows which keys have a sign or a ceiling."""
    names = [".".join(spelt_key(key)) for key in keys]
    bounds = {".".join(spelt_key(key)): limits for key, limits in bounds.items()}
    if len(set(names)) < len(names):
        raise InputError("--free: a key is named twice. Give each once.")
    for stray in bounds.keys() - set(names):
        raise InputError(f"--bounds: {stray} is not among the free keys. Add it to --free.")
    parameters = []
    for key in names:
        start = _start(document, key)

        def allows(value: float, key: str = key) -> bool:
            return valid(document.setting(key, value))

        if not allows(start):
            raise InputError(f"--free: {key} takes whole numbers only, so it cannot be fitted.")
        # Rounding is forgiven in a matrix, so a tiny negative entry could pass there.
        signed = start < 0 or allows(-1e-3 * start if start else -1e-30)
        low = -math.inf if signed else 0.0
        high = 1.0 if key.endswith((".theta", ".nugget")) else math.inf
        given = bounds.get(key, (low, high))
        low = max(low, given[0])
        high = min(high, given[1])
        if not low <= start <= high or low == high:
            raise InputError(f"--bounds: {key} starts at {start:g}, which is not within {low:g} to {high:g}. Move it.")
        logarithmic = start > 0 and not signed
        if logarithmic:
            low = max(low, start / _RANGE)
            high = min(high, start * _RANGE)
        parameters.append(Parameter(key, start, low, high, logarithmic))
    return parameters


def _start(document: Document, key: str) -> float:
    """The case's value, or the default."""
    value: Any = document.settings()
    if not key.startswith(_MODEL_SECTIONS) and key != "baseline.value":
        raise InputError(f"--free: {key} is not part of the model. Name keys of [{'], ['.join(_MODEL_SECTIONS)}].")
    for part in key.split("."):
        entries = {str(at): item for at, item in enumerate(value)} if isinstance(value, list) else _entries(value)
        if part not in entries:
            hint = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(part, entries, n=1))
            raise InputError(f"--free: the case has no {key}.{hint}")
        value = entries[part]
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    if value is None:
        raise InputError(f"--free: {key} has no value to start from. Give it one in the case.")
    if isinstance(value, bool) or not isinstance(value, int | float):
        how = f" Name an entry, as in {key}.0." if isinstance(value, list) else ""
        raise InputError(f"--free: {key} is not one number, so it cannot be fitted.{how}")
    if key == "observations.gate" or key.startswith(("observations.missing", "observations.genuine")):
        raise InputError(f"--free: {key} changes which values count, so the likelihood cannot judge it.")
    return float(value)


def _entries(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, dict) or hasattr(value, "model_dump") else {}
