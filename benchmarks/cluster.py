"""What default checkpointing costs, and a rank's traffic and memory on up to 16 ranks."""

import argparse

from common import INPUTS, command, show

QUIET = {"output__every": 0, "output__covariance": False}
CASES = {"banded": ("heat-rod.toml", [50_000]), "tiled": ("heated-plate.toml", [64, 128])}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["checkpoints", "traffic"])
    if parser.parse_args().part == "checkpoints":
        show("method", "states", "seconds of steps", "share of checkpoints")
        for method, shape, steps in (("banded", [10**6], 250), ("tiled", [384, 384], 40)):
            run = command(2, "run", INPUTS / CASES[method][0], model__shape=shape, twin__steps=steps, **QUIET)
            share = run["phases"]["checkpoint"] / run["seconds_per_step"]
            show(method, run["states"], run["seconds_per_step"] * steps, f"{share:.1%}")
    else:
        show("method", "ranks", "messages", "kB sent", "reductions", "MB on a rank")
        for method, (case, shape) in CASES.items():
            for ranks in (2, 4, 8, 16):
                run = command(
                    ranks, "run", INPUTS / case, model__shape=[shape[0] * ranks, *shape[1:]], twin__steps=3, **QUIET
                )
                counts = run["messages_per_step"], run["bytes_per_step"] / 1e3, run["collectives_per_step"]
                show(method, ranks, *counts, run["peak_memory"] / 1e6)
