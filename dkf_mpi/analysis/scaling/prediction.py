"""A model of weak scaling, for rank counts that were not run.

A step takes the measured work of one rank, plus its counted messages and bytes, plus its counted
reductions at log₂(ranks) latencies each. It leaves out the noise of a real machine, and storage.
"""

import math
from typing import Any

from dkf_mpi.filters.registry import METHODS

#: A modest cluster interconnect; these are assumed, not measured.
LATENCY, BANDWIDTH = 5e-6, 1e9
RANKS = (16, 64, 256, 1024, 4096)


def predict_weak_scaling(runs: list[dict[str, Any]]) -> dict[str, Any] | None:
    """None unless the runs show a rank's traffic, and that traffic does not grow with the ranks."""
    fair = [run for run in runs if not run["oversubscribed"]]
    widest = runs[-1]
    if not fair or widest["ranks"] < 2 or not all(METHODS[run["method"]].can.scale_weakly for run in runs):
        return None
    work = fair[-1]["seconds_per_step"]
    sides = 2 if widest["ranks"] == 2 else 1  # with two ranks, neither has a neighbour on both sides
    messages = sides * widest["messages_per_step"]
    sent = sides * widest["bytes_per_step"]
    reductions = widest["collectives_per_step"]

    def seconds(ranks: int) -> float:
        return work + LATENCY * (messages + 2 * reductions * math.log2(ranks)) + sent / BANDWIDTH

    return {
        "label": "a prediction from a model, not a measurement",
        "assumed": {"latency_seconds": LATENCY, "bytes_per_second": BANDWIDTH},
        "counted": {"messages": messages, "bytes": sent, "collectives": reductions},
        "runs": [
            {
                "ranks": ranks,
                "seconds_per_step": seconds(ranks),
                "efficiency": runs[0]["seconds_per_step"] / seconds(ranks),
            }
            for ranks in RANKS
        ],
    }
