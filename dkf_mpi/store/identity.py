"""What must stay the same for a run to be resumed, and how to name a difference."""

import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dkf_mpi.arrays import Array, first_true
from dkf_mpi.case.load import Case, printable
from dkf_mpi.case.readings.series import Series
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.fingerprints import OPAQUE, fingerprints
from dkf_mpi.store.result import result_path
from dkf_mpi.store.slabs import reading

#: These may change on resuming. The series are compared row by row instead.
_FREE = {
    "observations.values",
    "observations.missing",
    *("observations.genuine", "observations.time_column", "observations.station_column", "observations.value_column"),
    *("observations.columns", "observations.time_step", "tables.date_order", "tables.date_format"),
    *("observations.instrument_column", "observations.where"),
    "model.inputs",
    "model.petsc",
    "model.unchecked",
    "model.wrap",
    "twin.steps",
    "output.checkpoint_every",
    "output.forecast",
    "filter.max_iterations",
    "tables.decimal",
    "tables.encoding",
}
_CODE = ("model.step", "model.jacobian", "observations.function", "observations.jacobian")
_PYTHON = (*_CODE, "model.parameters", "observations.parameters")
_INTERPRETER = "python"
_REMEDY = "Undo the change, or start a new run in another folder."


@dataclass(frozen=True)
class Identity:
    #: each key that differs from its default, so that keys added in later versions change nothing
    keys: dict[str, Any]
    #: a digest of each row of each series
    rows: dict[str, Array]
    #: of what the keys name but do not show. Only those that both runs have count; release 0.2 stored none
    fingerprints: dict[str, str]

    @classmethod
    def of(cls, team: Team, case: Case) -> "Identity":
        """Collective."""
        rows = {key: series.digests for key, series in _series(case).items()}
        return cls(identifying_keys(case), rows | _changing(case), team.on_leader(lambda: fingerprints_of(case)))

    def as_of_release_0_2(self, case: Case) -> "Identity":
        """Collective. It took a row's time as it was spelt."""
        return replace(
            self, rows={key: series.digests_as_spelt for key, series in _series(case).items()} | _changing(case)
        )

    def after(self, steps: int, team: Team, case: Case) -> "Identity":
        """Collective. Without the rows not yet used, nor what the run itself changes, such as a cache or a log."""
        used = {key: steps if key.startswith("observations.") else max(steps - 1, 0) for key in self.rows}
        now = team.on_leader(lambda: fingerprints_of(case))
        steady = {path: digest for path, digest in self.fingerprints.items() if now.get(path) == digest}
        return Identity(self.keys, {key: digests[: used[key]] for key, digests in self.rows.items()}, steady)

    def require_continues(self, earlier: "Identity", where: object, unchecked: Sequence[str] = ()) -> None:
        start = f"{where}: cannot resume:"
        if change := changed_key(earlier.keys, self.keys):
            raise InputError(f"{start} {change}. {_REMEDY}")
        if path := changed_fingerprint(earlier.fingerprints, self.fingerprints, unchecked):
            name, _, detail = path.partition("~")
            what = f"the {detail}, named in {name}," if detail.startswith("file ") else name
            excuse = f' If it has no bearing on the model, add "{name}" to model.unchecked.' * name.startswith(_PYTHON)
            raise InputError(f"{start} {what} has changed. {_REMEDY}{excuse}")
        for key in sorted(self.rows.keys() ^ earlier.rows.keys()):
            raise InputError(f"{start} {key} has been {'added' if key in self.rows else 'removed'}. {_REMEDY}")
        for key, used in earlier.rows.items():
            digests = self.rows[key][: len(used)]
            if (row := first_true(digests != used[: len(digests)])) is not None:
                unit = "row" if key in ("observations.values", "model.inputs") else "step"
                raise InputError(
                    f"{start} {unit} {row} of {key} (counting from 0) has changed since it was used. {_REMEDY}"
                )
            if len(digests) < len(used):
                raise InputError(
                    f"{start} {key} has {len(digests)} rows, but {len(used)} were used already. "
                    "Keep the earlier rows and append the new ones."
                )

    def beyond_checking(self, earlier: "Identity", unchecked: Sequence[str]) -> list[str]:
        """The parts of a Python model in which a change would go unnoticed."""
        paths = [path for path in self.fingerprints if path.startswith(_PYTHON) and not _within(path, unchecked)]
        if not earlier.fingerprints:
            return [key for key in _PYTHON if key in paths]
        if earlier.fingerprints[_INTERPRETER] != self.fingerprints[_INTERPRETER]:
            return [key for key in _CODE if key in paths]
        return sorted({path.partition("~")[0] for path in paths if self.fingerprints[path] == OPAQUE})


def _series(case: Case) -> dict[str, Series]:
    given = {"observations.values": case.values, "model.inputs": case.inputs}
    return {key: series for key, series in given.items() if series is not None}


def _changing(case: Case) -> dict[str, Array]:
    return {} if case.changes is None else case.changes.digests()


def identifying_keys(case: Case) -> dict[str, Any]:
    keys: dict[str, Any] = {key: {"digest": digest} for key, digest in case.sources.digests.items()}
    for name, section in case.settings:
        if name in ("locality", "targeting"):  # a resumed run keeps its widths, and no run targets
            continue
        for key, value in section or ():
            dotted = f"{name}.{key}"
            plain = printable(value)
            if dotted not in keys and dotted not in _FREE and plain != type(section).model_fields[key].default:
                keys[dotted] = plain
    return keys


def fingerprints_of(case: Case) -> dict[str, str]:
    objects = dict(case.sources.objects)
    if case.settings.filter.gains is not None:
        with suppress(InputError), reading(result_path(case.document.folder / case.settings.filter.gains)) as file:
            design = json.loads(file.attrs["identity"])  # gains that were designed again for more steps will do
            objects["filter.gains"] = json.dumps({k: v for k, v in sorted(design.items()) if k.startswith("filter.")})
    return fingerprints(objects, case.document.folder) | {_INTERPRETER: sys.implementation.cache_tag}


def changed_key(then: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Says how the first key that differs has changed."""
    for key in sorted(then.keys() | now.keys()):
        old = then.get(key)
        new = now.get(key)
        if old != new and json.dumps(old, sort_keys=True) != json.dumps(new, sort_keys=True):  # NaN is not itself
            if key == "validation.stations" and old and new:
                continue  # a digest of those that had data; the withheld sensors are compared instead
            plain = not isinstance(new, dict) and not isinstance(old, dict)
            return f"{key} has changed" + (f" from {_shown(old)} to {_shown(new)}" if plain else "")
    return None


def changed_fingerprint(then: Mapping[str, str], now: Mapping[str, str], unchecked: Sequence[str] = ()) -> str | None:
    """The path of the innermost part that differs."""
    if then.get(_INTERPRETER) != now[_INTERPRETER]:  # another version of Python compiles otherwise
        unchecked = [*unchecked, *_CODE]
    changed = [
        path
        for path in sorted(then.keys() & now.keys() - {_INTERPRETER})
        if then[path] != now[path] and not _within(path, unchecked) and not any(_within(p, [path]) for p in unchecked)
    ]
    return max(changed, key=lambda path: (path.partition("~")[0].count("."), "~" in path), default=None)


def _within(path: str, wholes: Sequence[str]) -> bool:
    return any(path == whole or path.startswith((f"{whole}.", f"{whole}[", f"{whole}~")) for whole in wholes)


def _shown(value: object) -> str:
    return "its default" if value is None else repr(value)
