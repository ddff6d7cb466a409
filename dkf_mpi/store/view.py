"""result.h5 while a large run is unfinished.

Rows that are not yet computed must read as NaN, but to fill them would be to write the result twice. So the run
writes a file of another name, and result.h5 is a small view of the rows that are done. In the end that file takes its
place.
"""

import os
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path

import h5py

from dkf_mpi.parallel.team import Team
from dkf_mpi.store.recorder import blank
from dkf_mpi.store.slabs import FORMAT_VERSION, ROWS_FILE, Shape, passing_name, reading, rename, writing


def new_rows_file(team: Team, result: Path) -> Path:
    """Collective. HDF5 also looks for a view's source in the working directory, so no other may have its name."""
    return result.with_name(f"unfinished-{team.broadcast(uuid.uuid4().hex)}.h5")


def rows_file(result: Path) -> Path:
    """The file that holds a result's numbers."""
    with reading(result) as file:
        return result.with_name(file.attrs.get(ROWS_FILE, result.name))


def write_view(
    team: Team,
    result: Path,
    source: Path,
    datasets: Mapping[str, Shape],
    shown: Mapping[str, slice],
    annotate: Callable[[h5py.File], None],
) -> None:
    """Collective. `shown` has the rows of the datasets that are not whole; rows are the last axis but one."""

    def write(draft: Path) -> None:
        with writing(result):
            with h5py.File(draft, "w", locking=False) as file:
                file.attrs.update({"format_version": FORMAT_VERSION, ROWS_FILE: source.name})
                for name, dataset in datasets.items():
                    _add(file, source, name, dataset, shown.get(name))
                annotate(file)
            with draft.open("rb") as stream:
                os.fsync(stream.fileno())
        rename(draft, result)

    with passing_name(team, result) as draft:
        team.on_leader(lambda: write(draft))


def _add(file: h5py.File, source: Path, name: str, dataset: Shape, rows: slice | None) -> None:
    if not dataset.size or (rows is not None and rows.start == rows.stop):
        file.create_dataset(name, dataset.shape, dataset.dtype, fillvalue=blank(dataset))
        return
    part = ... if rows is None else (..., rows, slice(None))
    layout = h5py.VirtualLayout(dataset.shape, dataset.dtype)
    layout[part] = h5py.VirtualSource(source.name, name, dataset.shape)[part]
    file.create_virtual_dataset(name, layout, blank(dataset))
