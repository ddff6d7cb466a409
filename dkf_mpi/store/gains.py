"""The gains that an earlier run left in its result."""

import json
import logging
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dkf_mpi.arrays import Floats, listing
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.rows import RowReader
from dkf_mpi.errors import InputError
from dkf_mpi.store.identity import changed_fingerprint, changed_key, fingerprints_of, identifying_keys
from dkf_mpi.store.result import result_path
from dkf_mpi.store.schedule import row_of
from dkf_mpi.store.slabs import reading

if TYPE_CHECKING:
    from dkf_mpi.case.load import Case

_MODEL_SECTIONS = ("model", "process_noise", "initial", "observations", "filter.network", "filter.agents")


class SavedGains:
    """Holds the file open, so that it stays the same if a later run replaces it."""

    def __init__(self, path: Path, method: str) -> None:
        self.path = result_path(path)
        cleanup = ExitStack()
        self._file = file = cleanup.enter_context(reading(self.path))
        weakref.finalize(self, cleanup.close)
        if file.attrs["method"] != method:
            stored = file.attrs["method"]
            raise InputError(f'{self.path}: it is from method "{stored}", not "{method}". Use its [filter] keys too.')
        if "gains" not in file:
            raise InputError(f"{self.path}: it holds no gains. Run again without output.gains = false.")
        self._datasets = dict(file["gains"].items()) | {"/variance": file["variance"]}
        self.steps = int(file.attrs["steps_done"])
        self._stored = file["step"][()]

    def shape(self, name: str) -> tuple[int, ...] | None:
        return self._datasets[name].shape if name in self._datasets else None

    def read(self, name: str, row: int | None = None, states: slice = slice(None)) -> Floats:
        return self._datasets[name][states if row is None else (row, states)]

    def row_of(self, step: int) -> int:
        row = row_of(self._stored, step)
        if row is None:
            raise InputError(
                f"{self.path}: it has the lift to the fine model at steps {listing(self._stored)}, not at {step}. "
                "Use the same output.every and number of steps, or design the gains with output.every = 1."
            )
        return row

    def require_designed_for(self, case: "Case") -> None:
        sites = ["twin.seed"] if case.settings.observations.fraction else []

        def of_model(items: Mapping[str, Any]) -> dict[str, Any]:
            return {key: item for key, item in items.items() if key.startswith(_MODEL_SECTIONS) or key in sites}

        keys, fingerprints = (json.loads(self._file.attrs.get(name, "{}")) for name in ("identity", "fingerprints"))
        change = changed_key(of_model(keys), of_model(identifying_keys(case)))
        if not change and (path := changed_fingerprint(of_model(fingerprints), fingerprints_of(case))):
            change = f"{path.partition('~')[0]} has changed"
        if change:
            raise InputError(f"filter.gains: {change} since {self.path} was designed. Design the gains again.")

    def row_reader(self, sensors: int) -> RowReader:
        """For rows of readings, with the earlier run's ids and its marks of a gap."""
        ids = self._file["sensors/id"].asstr()[()].tolist() if "sensors/id" in self._file else None
        missing = json.loads(self._file.attrs["case"])["observations"].get("missing", [])
        roster = Roster("sensors", sensors, [], ids, str(self.path))
        return RowReader("y", roster, missing, logging.getLogger("dkf_mpi").warning)
