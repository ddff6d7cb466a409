"""A model of weak scaling, for rank counts that were not run.

A step takes the measured work of one rank, plus its messages and bytes, plus its counted reductions at log₂(ranks)
latencies each, plus the fronts of the coarse levels that lie above the ranks' own. The traffic follows from the shape
of the partition, scaled to what was counted. The model leaves out the noise of a real machine, and storage.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dkf_mpi.analysis.scaling.geometry import Branch, borders, branches, front_size
from dkf_mpi.analysis.scaling.study import grown
from dkf_mpi.arrays import Floats
from dkf_mpi.decomposition.hierarchy import Sizes, level_count
from dkf_mpi.filters.registry import METHODS

#: A modest cluster; these are assumed, not measured.
LATENCY, BANDWIDTH, FLOPS = 5e-6, 1e9, 2e10
RANKS = (4, 16, 64, 256, 1024, 4096)
_PARTS_WITH_LARGEST_FRONT = 16
_ANY_LEVELS = 64


class Fronts(NamedTuple):
    """Of the coarse levels: what each rank sends for them, and the work on the longest path through them."""

    messages: Floats
    sent: Floats
    flops: float


class Traffic:
    """Of the busiest rank in a step, on any number of ranks."""

    def __init__(self, shape: list[int], runs: list[dict[str, Any]]) -> None:
        """`shape` is the grid for one rank. `runs` are the summaries of a weak study, the widest last."""
        self._shape = shape
        widest = runs[-1]
        self._keys = widest["filter"]
        self._front_scale = 0.0
        if "largest_front" in widest:
            self._fit_fronts(grown(shape, widest["ranks"]), widest["largest_front"])
        fronts = self.fronts(widest["ranks"])
        neighbors, border = borders(grown(shape, widest["ranks"]), widest["ranks"], self._keys)
        self._messages_a_neighbor = _greatest_factor(neighbors, widest["messages_per_step"] - fronts.messages)
        self._bytes_a_state = _greatest_factor(border, widest["bytes_per_step"] - fronts.sent)

    def __call__(self, ranks: int) -> tuple[float, float]:
        """Messages and bytes."""
        fronts = self.fronts(ranks)
        neighbors, border = borders(grown(self._shape, ranks), ranks, self._keys)
        messages = self._messages_a_neighbor * neighbors + fronts.messages
        return float(messages.max()), float(np.max(self._bytes_a_state * border + fronts.sent))

    def fronts(self, ranks: int) -> Fronts:
        """A front goes to its parent's rank, and its inverse comes back; so does a vector for the solve."""
        messages = np.zeros(ranks)
        sent = np.zeros(ranks)
        flops = 0.0
        shape = grown(self._shape, ranks)
        for row in branches(shape, ranks) if self._front_scale else ():
            shared = [branch for branch in row if branch.last - branch.first > 1]
            for branch in shared:
                earlier = branch.halves()[0]
                both_ranks = [earlier.last - 1, branch.last - 1]
                size = self._size(earlier, shape)
                messages[both_ranks] += 2
                sent[both_ranks] += 8 * size * (size + 1)
            flops += max((self._size(branch, shape) ** 3 for branch in shared), default=0)
        return Fronts(messages, sent, flops)

    def _size(self, branch: Branch, shape: list[int]) -> float:
        return self._front_scale * front_size(branch, shape, self._keys)

    def _fit_fronts(self, shape: list[int], largest: int) -> None:
        keys = self._keys
        if keys["levels"] >= level_count(round(math.prod(shape) / keys["tile"]), _sizes(keys)):
            self._keys = keys | {"levels": _ANY_LEVELS}  # it has all that its size allows, and so will a larger grid
        top = (branch for row in branches(shape, _PARTS_WITH_LARGEST_FRONT) for branch in row)
        self._front_scale = largest / max(front_size(branch, shape, self._keys) for branch in top)


def predict_weak_scaling(shape: list[int], runs: list[dict[str, Any]]) -> dict[str, Any] | None:
    """None unless the runs show a rank's traffic, and are of one method whose ranks talk only to a few others."""
    fair = [run for run in runs if not run["oversubscribed"]]
    widest = runs[-1]
    alike = all(run["method"] == widest["method"] for run in runs)
    if not (shape and fair and alike and widest["bytes_per_step"] and METHODS[widest["method"]].can.scale_weakly):
        return None
    if "tile" not in widest["filter"] and np.count_nonzero(np.subtract(grown(shape, 4), shape)) > 1:
        return None  # a band would have to widen
    traffic = Traffic(shape, runs)
    reductions = widest["collectives_per_step"]

    work = max(fair[-1]["seconds_per_step"] - traffic.fronts(fair[-1]["ranks"]).flops / FLOPS, 0)

    def predicted(ranks: int) -> dict[str, float]:
        messages, sent = traffic(ranks)
        network = LATENCY * (messages + 2 * reductions * math.log2(ranks)) + sent / BANDWIDTH
        coarse = traffic.fronts(ranks).flops / FLOPS
        seconds = work + network + coarse
        return {
            "ranks": ranks,
            "seconds_per_step": seconds,
            "efficiency": runs[0]["seconds_per_step"] / seconds,
            "network_seconds_per_step": network,
            "coarse_seconds_per_step": coarse,
            "messages_per_step": messages,
            "bytes_per_step": sent,
        }

    return {
        "label": "a prediction from a model, not a measurement",
        "assumed": {"latency_seconds": LATENCY, "bytes_per_second": BANDWIDTH, "flops_per_second": FLOPS},
        "counted": {name: widest[f"{name}_per_step"] for name in ("messages", "bytes", "collectives")},
        "runs": [predicted(ranks) for ranks in RANKS],
    }


def _sizes(keys: dict[str, Any]) -> Sizes:
    return Sizes(keys["tile"], keys["block"], min(keys["block"], 16))


def _greatest_factor(amounts: Floats, room: Floats) -> float:
    """By which no rank's amount outgrows its room."""
    return max(float(np.min(room[amounts > 0] / amounts[amounts > 0], initial=np.inf)), 0) if amounts.any() else 0.0
