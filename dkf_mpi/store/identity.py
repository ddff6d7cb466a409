"""What must stay the same for a run to be resumed, and how to name a difference."""

from dataclasses import dataclass
from typing import Any

from dkf_mpi.arrays import Array, first_true
from dkf_mpi.case.load import Case, printable
from dkf_mpi.errors import InputError

#: These may change on resuming. The series are compared row by row instead.
_FREE = {
    "observations.values",
    "observations.missing",
    *("observations.genuine", "observations.time_column", "observations.station_column", "observations.value_column"),
    *("observations.columns", "observations.time_step", "tables.date_order", "tables.date_format"),
    *("observations.instrument_column", "observations.where"),
    "model.inputs",
    "model.petsc",
    "twin.steps",
    "output.checkpoint_every",
    "filter.max_iterations",
    "tables.decimal",
    "tables.encoding",
}
_REMEDY = "Undo the change, or start a new run in another folder."


@dataclass(frozen=True)
class Identity:
    #: each key that differs from its default, so that keys added in later versions change nothing
    keys: dict[str, Any]
    #: a digest of each row of each series
    rows: dict[str, Array]

    @classmethod
    def of(cls, case: Case) -> "Identity":
        """Collective."""
        series = {"observations.values": case.values, "model.inputs": case.inputs}
        return cls(identifying_keys(case), {key: rows.digests for key, rows in series.items() if rows is not None})

    def up_to(self, steps: int) -> "Identity":
        """Without the rows that so many steps have not used."""
        used = {"observations.values": steps, "model.inputs": max(steps - 1, 0)}
        return Identity(self.keys, {key: digests[: used[key]] for key, digests in self.rows.items()})

    def require_continues(self, earlier: "Identity", where: object) -> None:
        start = f"{where}: cannot resume:"
        for key in sorted(self.keys.keys() | earlier.keys.keys()):
            now = self.keys.get(key)
            then = earlier.keys.get(key)
            if now != then:
                raise InputError(f"{start} {describe_change(key, then, now)}. {_REMEDY}")
        for key in sorted(self.rows.keys() ^ earlier.rows.keys()):
            raise InputError(f"{start} {key} has been {'added' if key in self.rows else 'removed'}. {_REMEDY}")
        for key, used in earlier.rows.items():
            digests = self.rows[key][: len(used)]
            if (row := first_true(digests != used[: len(digests)])) is not None:
                raise InputError(
                    f"{start} row {row} of {key} (counting from 0) has changed since it was used. {_REMEDY}"
                )
            if len(digests) < len(used):
                raise InputError(
                    f"{start} {key} has {len(digests)} rows, but {len(used)} were used already. "
                    "Keep the earlier rows and append the new ones."
                )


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


def describe_change(key: str, then: object, now: object) -> str:
    plain = not isinstance(now, dict) and not isinstance(then, dict)
    return f"{key} has changed" + (f" from {_shown(then)} to {_shown(now)}" if plain else "")


def _shown(value: object) -> str:
    return "its default" if value is None else repr(value)
