"""The banded filter's subsystems, as a plan checks and shows them."""

import numpy as np

from dkf_mpi.arrays import listing
from dkf_mpi.decomposition.subsystems import Decomposition, Subsystem
from dkf_mpi.filters.banded.settings import Widths
from dkf_mpi.models.model import Model
from dkf_mpi.parallel.team import Team

_LISTED_UP_TO = 200  # states in a cut-point set
_MATRICES_UP_TO = 12


def warn_of_waste(team: Team, decomposition: Decomposition, widths: Widths) -> None:
    """For subsystems that the case has chosen."""
    if decomposition.count < team.size:
        team.warn(
            f"filter.subsystems: there are {decomposition.count} for {team.size} ranks, so the other ranks are idle. "
            "Use fewer ranks, or more subsystems."
        )
    far = np.flatnonzero(decomposition.overhangs > widths.L + widths.reach.width)
    if len(far):
        names = listing(np.array([decomposition.name(number) for number in far.tolist()]))
        team.warn(
            f"filter.subsystems: the sensors of {names} read states up to {widths.overhang} places from their "
            "subsystem's own, in the filter's order. The result is the same, but takes more memory and distant "
            "messages. Give each subsystem sensors that lie together."
        )


def described(team: Team, decomposition: Decomposition, model: Model, margin: int) -> list[dict[str, object]]:
    """Collective. This rank's subsystems, which exchange the rows within `margin` of their runs."""
    sources = {each.number: _sources(decomposition, each, margin) for each in decomposition.local}
    neighbors = {number: set(others) for number, others in sources.items()}
    for of_rank in team.allgather(sources):
        for reader, others in of_rank.items():
            for number in others & neighbors.keys():
                neighbors[number].add(reader)
    return [
        {
            "subsystem": each.number,
            "name": decomposition.name(each.number),
            "states": len(each.run),
            "sensors": len(each.sensors),
            "neighbors": sorted(neighbors[each.number]),
        }
        | _local_model(each, model)
        for each in decomposition.local
    ]


def _sources(decomposition: Decomposition, subsystem: Subsystem, margin: int) -> set[int]:
    run = subsystem.run
    near = np.r_[max(0, run.start - margin) : run.start, run.stop : min(run.stop + margin, decomposition.bounds[-1])]
    owners = decomposition.owners(np.concatenate([near, subsystem.known_positions]))
    return set(owners[owners != subsystem.number].tolist())


def _local_model(subsystem: Subsystem, model: Model) -> dict[str, object]:
    size = len(subsystem.positions)
    both = subsystem.local_dynamics(model.F)
    noise = subsystem.local_noise(model.Q)
    H = subsystem.local_readout(model.H)[np.argsort(subsystem.sensors)]
    matrices = {"F": both[:, :size], "D": both[:, size:], "G": noise.G, "H": H}
    facts: dict[str, object] = {
        "cut_point_size": size,
        "shapes": {name: list(matrix.shape) for name, matrix in matrices.items()},
    }
    if size <= _LISTED_UP_TO:
        facts["cut_point_set"] = subsystem.cut_point_set.tolist()
        facts["internal_inputs"] = subsystem.internal_inputs.tolist()
        facts["noise_inputs"] = noise.inputs.tolist()
    if max(max(matrix.shape) for matrix in matrices.values()) <= _MATRICES_UP_TO:
        facts["matrices"] = {name: matrix.toarray().tolist() for name, matrix in matrices.items()}
    return facts
