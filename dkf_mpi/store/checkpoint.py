"""A run's belief after some step, for any method and any number of ranks."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dkf_mpi.arrays import Array, Ints
from dkf_mpi.errors import InputError, StorageError
from dkf_mpi.filters.belief import Packed
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import CHECKPOINTS
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.slabs import Damaged, Shape, SlabFile, checksum, reading
from dkf_mpi.version import __version__


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    run: str  # ties it to its result
    steps: int
    filter: dict[str, Any]
    identity: Identity

    def restore(self, team: Team, owned: Ints, packed: Packed) -> None:
        """Collective. Overwrites each rank's arrays with its part of the stored ones."""
        index = np.empty(len(owned), np.int64)
        with SlabFile.opened(team, self.path) as file:
            for name, array in ({"index": index} | packed.own | packed.shared).items():
                key = f"state/{name}"
                if name in packed.optional and key not in file.datasets:
                    continue
                start = 0 if name in packed.shared else team.exclusive_scan(array.size)
                total = array.size if name in packed.shared else team.integer_sum(array.size)
                with team.together():
                    if key not in file.datasets or file.datasets[key].size != total:
                        raise self._other_layout()
                    file.read(key, start, array)
                    if name == "index" and not np.array_equal(index, owned):
                        raise self._other_layout()

    def _other_layout(self) -> InputError:
        return InputError(
            f"{self.path}: cannot resume: the states are ordered or grouped otherwise now, as can happen with "
            "another version of SciPy or METIS. Use the versions that wrote it, or start in a new folder."
        )


def write_checkpoint(team: Team, checkpoint: Checkpoint, owned: Ints, packed: Packed) -> None:
    """Collective. The file is read back before it takes the place of the last, which becomes the previous."""
    parts = {f"state/{name}": array for name, array in ({"index": owned.astype(np.int64)} | packed.own).items()}
    once = {f"state/{name}": array for name, array in packed.shared.items()}
    once |= {f"rows/{key}": rows for key, rows in checkpoint.identity.rows.items()}
    parts |= {key: array if team.leads else array[:0] for key, array in once.items()}
    starts = {key: team.exclusive_scan(part.size) for key, part in parts.items()}
    shapes = {key: Shape((team.integer_sum(len(part)), *part.shape[1:]), part.dtype) for key, part in parts.items()}
    sums = {key: team.integer_sum(checksum(part, starts[key])) % 2**64 for key, part in parts.items()}
    header = json.dumps(
        {"run": checkpoint.run, "steps": checkpoint.steps, "filter": checkpoint.filter}
        | {"keys": checkpoint.identity.keys, "fingerprints": checkpoint.identity.fingerprints, "checksums": sums}
    )

    def annotate(file: h5py.File) -> None:
        file.attrs["package_version"] = np.bytes_(__version__)
        file["header"] = np.bytes_(header)  # fixed-length: damage to HDF5's heap of strings can hang a reader
        file.attrs["header_sha256"] = np.bytes_(hashlib.sha256(header.encode()).hexdigest())

    with SlabFile.draft(team, checkpoint.path, shapes, annotate) as file:
        with team.together():
            for key, part in parts.items():
                file.write(key, starts[key], part)
        file.sync()
        try:
            _verify(file, sums)
        except Damaged as error:
            raise StorageError(f"{error}, just after it was written. The last checkpoint stands.") from None
        file.publish(checkpoint.path, checkpoint.path.with_name(CHECKPOINTS[1]))


def latest_checkpoint(team: Team, folder: Path) -> Checkpoint | None:
    """Collective. The newest sound checkpoint; None if there is no checkpoint at all."""
    faults: list[str] = []
    for path in team.on_leader(lambda: [folder / name for name in CHECKPOINTS if (folder / name).exists()]):
        try:
            checkpoint = _open(team, path)
        except Damaged as error:
            faults.append(str(error))
            continue
        if faults:
            team.warn(f"{faults[0]}; going back to the previous checkpoint, after {checkpoint.steps} steps")
        return checkpoint
    if faults:
        raise InputError(f"{'; '.join(faults)}. Restore a copy, or start again in a new folder.")
    return None


def set_aside_damaged(team: Team, sound: Checkpoint) -> None:
    """Collective. A damaged newest checkpoint must not push out the sound previous one."""
    newest = sound.path.with_name(CHECKPOINTS[0])
    if sound.path != newest:
        team.on_leader(lambda: newest.exists() and newest.replace(newest.with_suffix(".damaged")))


def _open(team: Team, path: Path) -> Checkpoint:
    def read_header() -> tuple[dict[str, Any], dict[str, Array]]:
        with reading(path) as file:
            text = bytes(file["header"][()])
            if hashlib.sha256(text).hexdigest().encode() != file.attrs["header_sha256"]:
                raise Damaged(f"{path} is damaged: its header fails its checksum")
            return json.loads(text), {key: rows[()] for key, rows in file.get("rows", {}).items()}

    header, rows = team.on_leader(read_header)
    with SlabFile.opened(team, path) as file:
        _verify(file, header["checksums"])
    identity = Identity(header["keys"], rows, header.get("fingerprints", {}))
    return Checkpoint(path, header["run"], header["steps"], header["filter"], identity)


def _verify(file: SlabFile, sums: Mapping[str, int]) -> None:
    for key, expected in sums.items():
        with file.team.together():
            if key not in file.datasets:
                raise Damaged(f"{file.path} is damaged: /{key} is missing")
            dataset = file.datasets[key]
            found = sum(
                checksum(file.read(key, start, np.empty(count, dataset.dtype)), start)
                for start, count in file.share(0, dataset.size)
            )
        if file.team.integer_sum(found) % 2**64 != expected:
            raise Damaged(f"{file.path} is damaged: /{key} fails its checksum")
