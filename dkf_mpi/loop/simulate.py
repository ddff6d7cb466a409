"""Draws a truth and its observations, and writes them as a case's input files."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from dkf_mpi.arrays import Floats
from dkf_mpi.case.load import Case
from dkf_mpi.errors import InputError, NumericalError
from dkf_mpi.formats.names import FORMULA_STARTS
from dkf_mpi.loop.feeds import inputs_into, twin_in_even_runs
from dkf_mpi.loop.steps import at_step
from dkf_mpi.models.operators import whole
from dkf_mpi.parallel.layout import even_runs
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import claimed, require_shared
from dkf_mpi.store.slabs import passing_name, write_at, writing

FILES = {"truth": "truth.csv", "values": "y.csv", "H": "H.mtx"}


def simulate_case(
    team: Team, case: Case, folder: Path, overwrite: bool, progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """Collective. The draws are those that `run` makes in a twin with the same seed."""
    case.require_sensors("simulate")
    steps = case.steps if case.settings.twin is None else case.twin.steps
    case.require_inputs(steps)
    system = case.system
    paths = {name: folder / file for name, file in FILES.items()}
    fixed = case.system.model.sensing is None and case.system.structure.readout is case.system.model.H
    if not fixed:  # the case's own keys stand for the sensors
        del paths["H"]
    with claimed(team, folder), ExitStack() as open_files:
        for taken in team.on_leader(lambda: [path for path in paths.values() if path.exists() and not overwrite]):
            raise InputError(f"{taken} is there already. Choose another folder, or replace it with --overwrite.")
        require_shared(team, folder)
        states = even_runs(team, system.states)
        sensors = even_runs(team, system.sensors).owned
        twin = twin_in_even_runs(team, case)
        files = {name: open_files.enter_context(_Spooled(team, path).published()) for name, path in paths.items()}
        if fixed:
            files["H"].add_on_leader(lambda file: scipy.io.mmwrite(file, whole(system.model.H), symmetry="general"))
        files["truth"].add_row("step", [f"x{state}" for state in states.owned])
        files["values"].add_row("step", [_quoted(case.sensor_ids[s]) if case.sensor_ids else f"s{s}" for s in sensors])
        progress(0, steps)
        for step in range(steps):
            with at_step(step):
                values = twin.observe(step, inputs_into(case, step))
            if team.any(not np.isfinite(twin.truth).all()):
                raise NumericalError(f"step {step}: the truth has overflowed. Check that the model is stable.")
            files["truth"].add_row(str(step), _cells(twin.truth))
            files["values"].add_row(str(step), _cells(values))
            progress(step + 1, steps)
    sizes = {"states": system.states, "sensors": system.sensors, "steps": steps, "seed": case.twin.seed}
    return sizes | {"files": {name: str(path) for name, path in paths.items()}}


def _quoted(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula, unless an apostrophe stands before it."""
    return '"' + "'" * name.startswith(FORMULA_STARTS) + name.replace('"', '""') + '"'


def _cells(values: Floats) -> list[str]:
    return ["" if value != value else repr(value) for value in values.tolist()]


class _Spooled:
    """A text file to which the ranks add their parts of each row. It gets its name only when whole."""

    def __init__(self, team: Team, path: Path) -> None:
        self._team = team
        self._path = path
        self._size = 0

    @contextmanager
    def published(self) -> Iterator["_Spooled"]:
        with passing_name(self._team, self._path) as self._draft:
            self._on_leader(lambda: self._draft.write_bytes(b""))
            yield self
            self._on_leader(lambda: self._draft.replace(self._path))

    def add_on_leader(self, write: Callable[[IO[bytes]], None]) -> None:
        text = io.BytesIO()
        if self._team.leads:
            write(text)
        self._add(text.getvalue())

    def add_row(self, label: str, cells: list[str]) -> None:
        team = self._team
        self._add((label * team.leads + ",".join(["", *cells]) + "\n" * (team.rank == team.size - 1)).encode())

    def _add(self, data: bytes) -> None:
        offset = self._size + self._team.exclusive_scan(len(data))
        self._size += self._team.integer_sum(len(data))
        with self._team.together(), writing(self._path), self._draft.open("r+b") as file:
            write_at(file.fileno(), np.frombuffer(data, np.uint8), offset)

    def _on_leader(self, task: Callable[[], object]) -> None:
        with self._team.together(), writing(self._path):
            if self._team.leads:
                task()
