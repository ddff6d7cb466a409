"""What default checkpointing costs; and, under mpiexec -n 64, a rank's counted traffic beside the predicted."""

import argparse

from common import INPUTS, command, field, show
from mpi4py import MPI

import dkf_mpi
from dkf_mpi.analysis.scaling.prediction import predict_weak_scaling
from dkf_mpi.analysis.scaling.study import grown
from dkf_mpi.parallel.team import Team

QUIET = {"output__every": 0, "output__covariance": False}


def checkpoints() -> None:
    show("method", "states", "seconds of steps", "share of checkpoints")
    for case, shape, steps in (("heat-rod.toml", [10**6], 250), ("heated-plate.toml", [384, 384], 40)):
        run = command(2, "run", INPUTS / case, model__shape=shape, twin__steps=steps, **QUIET)
        share = run["phases"]["checkpoint"] / run["seconds_per_step"]
        show(run["method"], run["states"], run["seconds_per_step"] * steps, f"{share:.1%}")


def traffic(side: int) -> None:
    """The prediction sees only the runs on one rank and on two."""
    world = MPI.COMM_WORLD
    team = Team()
    studies = {
        "banded": ([side * side], {"bandwidth": 12}),
        "tiled, one level": ([side, side], {"levels": 1, "tile": 16, "patch": 256, "collar": 2, "halo": 4}),
        "tiled, with a ring": ([side, side], {"tile": 16, "block": 8, "ring": 1, "collar": 1, "halo": 3}),
        "tiled, coarse levels": ([side, side], {"levels": 2, "tile": 64, "block": 16, "collar": 1, "halo": 4}),
    }
    if team.leads:
        show("method", "ranks", "messages", "predicted", "kB sent", "predicted", "reductions")
    for name, (shape, keys) in studies.items():
        runs = []
        for ranks in (count for count in (1, 2, 4, 16, 64) if count <= world.size):
            comm = world.Split(0 if world.rank < ranks else MPI.UNDEFINED)
            if comm:
                case = field(grown(shape, ranks), 2, 0.05, steps=3) | {"filter": keys}
                case["output"] |= {"every": 0, "innovations": False}
                runs.append(dkf_mpi.run(case, comm=comm).summary)
            team.idle_barrier()
        if team.leads:
            compare(name, shape, runs)


def compare(name: str, shape: list[int], runs: list[dict]) -> None:
    prediction = predict_weak_scaling(shape, runs[:2])
    for counted, predicted in zip(runs[2:], prediction["runs"], strict=False):
        messages = (run["messages_per_step"] for run in (counted, predicted))
        sent = (round(run["bytes_per_step"] / 1e3, 1) for run in (counted, predicted))
        show(name, counted["ranks"], *messages, *map(str, sent), counted["collectives_per_step"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["checkpoints", "traffic"])
    parser.add_argument("--side", type=int, default=32, help="of one rank's plate")
    arguments = parser.parse_args()
    checkpoints() if arguments.part == "checkpoints" else traffic(arguments.side)
