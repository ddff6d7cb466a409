"""What smoothing adds to the filter's time and peak memory; and the exact smoother beside statsmodels'."""

import argparse
from typing import Any

import numpy as np
from common import INPUTS, command, field, median_seconds, show
from contenders import NOISE, dense_model

import dkf_mpi

#: The example, its shape and its keys. Values drop out, so that no covariance settles.
CASES: dict[str, tuple[str, list[int], dict[str, Any]]] = {
    "exact": ("heated-plate.toml", [32, 32], {"filter__method": "exact"}),
    "banded": ("heat-rod.toml", [200_000], {"filter__bandwidth": 16}),
    "tiled": ("heated-plate.toml", [128, 128], {"filter__method": "tiled"}),
    "levels": ("heated-plate.toml", [200, 200], {"process_noise__length": 10, "initial__length": 10}),
    "ensemble": ("heated-plate.toml", [128, 128], {"filter__members": 40, "filter__localization": 6.0}),
}


def cost(name: str, steps: int, ranks: int, shrink: int, smooth: bool) -> tuple[float, float]:
    """The seconds after the set-up, storage included, and the peak memory in MB."""
    case, shape, keys = CASES[name]
    keys = keys | {"model__shape": [side // shrink for side in shape], "twin__steps": steps, "twin__dropout": 0.2}
    facts = command(ranks, "run", INPUTS / case, output__smooth=smooth, output__covariance=False, **keys)
    return steps * sum(facts["phases"].values()) + facts.get("smoothing_seconds", 0), facts["peak_memory"] / 1e6


def over_the_filter(names: list[str], counts: list[int], ranks: int, shrink: int) -> None:
    show(
        "method", "steps", "filter, s", "with the smoother, s", "ratio", "filter, MB", "with the smoother, MB", "ratio"
    )
    for name in names:
        for steps in counts:
            (seconds, memory), (both, most) = (cost(name, steps, ranks, shrink, smooth) for smooth in (False, True))
            show(name, steps, seconds, both, both / seconds, round(memory), round(most), most / memory)


def beside_statsmodels(side: int, steps: int) -> None:
    from statsmodels.tsa.statespace import kalman_smoother as kalman

    case = field([side, side], 4.0, 0.1, steps) | {"twin": None, "filter": {"method": "exact"}}
    F, H, Q, S = dense_model(case)
    rng = np.random.default_rng(0)
    rows = np.where(rng.random((steps, len(H))) < 0.2, np.nan, rng.normal(0, 0.28, size=(steps, len(H))))
    case |= {
        "observations": {"H": H, "variance": NOISE, "values": rows},
        "output": {"covariance": False, "smooth": True},
    }
    found = {}

    def own() -> None:
        found["own"] = dkf_mpi.run(case).smoothed

    def peer() -> None:
        model = kalman.KalmanSmoother(len(H), len(F), design=H, obs_cov=NOISE * np.eye(len(H)), transition=F)
        model["selection"] = np.eye(len(F))
        model["state_cov"] = Q
        model.bind(rows.copy())
        model.initialize_known(np.zeros(len(F)), S)
        found["peer"] = model.smooth(kalman.SMOOTHER_STATE | kalman.SMOOTHER_STATE_COV)

    ours, theirs = (median_seconds(task, 3) for task in (own, peer))
    means = np.abs(found["own"].mean - found["peer"].smoothed_state.T).max()
    variances = np.abs(found["own"].variance - found["peer"].smoothed_state_cov.diagonal()).max()
    show(side * side, steps, ours, theirs, theirs / ours, float(max(means, variances)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*CASES, "statsmodels"])
    parser.add_argument("--steps", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--shrink", type=int, default=1, help="divide each side by this")
    arguments = parser.parse_args()
    if names := [name for name in arguments.parts if name != "statsmodels"]:
        over_the_filter(names, arguments.steps, arguments.ranks, arguments.shrink)
    if "statsmodels" in arguments.parts:
        show("states", "steps", "exact, s", "statsmodels, s", "speed-up", "largest difference")
        for side in (4, 10, 20, 30):
            beside_statsmodels(max(side // arguments.shrink, 4), arguments.steps[0])
