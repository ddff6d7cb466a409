"""The free keys, and the coordinates in which they are searched."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dkf_mpi.case.document import Document, spelt_key
from dkf_mpi.errors import InputError

_MODEL_SECTIONS = ("model", "process_noise", "initial", "observations")
_RANGE = 1e8  # by which a positive key may fall or rise from its start
_WIDTH = 1e4  # the same for any other, in units of its start


@dataclass(frozen=True)
class Parameter:
    """A key that must be positive is searched by its logarithm; any other in units of its start."""

    key: str
    start: float
    low: float
    high: float
    logarithmic: bool

    def value(self, at: float) -> float:
        value = self.start * math.exp(at) if self.logarithmic else self.start + at * self._unit
        return min(max(float(value), self.low), self.high)

    def position(self, value: float) -> float:
        return math.log(value / self.start) if self.logarithmic else (value - self.start) / self._unit

    def slope(self, at: float) -> float:
        return self.value(at) if self.logarithmic else self._unit

    @property
    def _unit(self) -> float:
        return min(max(abs(self.start) / 2, 0.05), (self.high - self.low) / 4)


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
        signed = start < 0 or allows(-1e-9)
        low = -math.inf if signed else 0.0
        high = 1.0 if key.endswith((".theta", ".nugget")) else math.inf
        given = bounds.get(key, (low, high))
        low = max(low, given[0])
        high = min(high, given[1])
        if not low <= start <= high or low == high:
            raise InputError(f"--bounds: {key} starts at {start:g}, which is not within {low:g} to {high:g}. Move it.")
        logarithmic = start > 0 and not signed
        reach = _WIDTH * max(abs(start), 1)
        floor, ceiling = (start / _RANGE, start * _RANGE) if logarithmic else (start - reach, start + reach)
        parameters.append(Parameter(key, start, max(low, floor), min(high, ceiling), logarithmic))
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
