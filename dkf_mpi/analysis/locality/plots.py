"""The panels of the paper's Figures 2 to 5, for any plant."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dkf_mpi.analysis.locality.study import curves
from dkf_mpi.analysis.locality.theory import Theory

_CURVES = 5  # of a sweep, besides the plant itself
_KERNEL_POINTS = 2**14  # enough for the eye


def plot_plant(theory: Theory, key: str | None, sweep: list[tuple[float, Theory]]) -> Figure:
    figure = Figure(figsize=(13, 7 if sweep else 3.8), layout="constrained")
    panels = figure.subplots(2 if sweep else 1, 3).ravel()
    locus, symbol, kernel = panels[:3]
    values = [value for value, _ in sweep] or [0]
    colors = ScalarMappable(Normalize(min(values), max(values)), colormaps["viridis"])
    coloured = [(each, colors.to_rgba(np.array([value]))[0]) for value, each in sweep]
    for each, color in [*coloured, (theory, "red")]:
        for points, marker in ((each.branch_points, "."), (each.poles, "x")):
            locus.plot(points.real, points.imag, marker, color=color)
    if theory.decay_rate:
        locus.axvspan(-theory.decay_rate, theory.decay_rate, color="red", alpha=0.08)
    locus.set(title="branch points (·), poles (×) and the analytic strip", xlabel="Re z", ylabel="Im z")

    own = curves(theory, theory.kernel)
    frequency = np.array(own["symbols"]["frequency"])
    for each, color in [*coloured[:: max(1, len(coloured) // _CURVES)], (theory, "red")]:
        symbol.plot(frequency, each.gain(frequency), color=color)
        if drawn := curves(each, each.kernel_on(_KERNEL_POINTS)).get("kernel"):
            kernel.plot(drawn["x"], drawn["gain"], color=color)
        if sweep:
            panels[5].plot(
                frequency[: len(frequency) // 3], each.dynamics(frequency[: len(frequency) // 3]), color=color
            )
    symbol.set(title="the gain's symbol", xlabel="spatial frequency")
    point = f", besides a Dirac of {theory.dirac:.3g}" if theory.dirac else ""
    kernel.set(title=f"the gain's kernel{point}", xlabel="distance", xlim=(0, own.get("kernel", {"x": [1]})["x"][-1]))
    if sweep:
        for axes, name in zip(panels[3:5], ("decay_rate", "error_variance"), strict=True):
            axes.plot(values, np.array([getattr(each, name) for _, each in sweep], float), ".-")
            axes.set(title=name.replace("_", " "), xlabel=key)
        panels[5].set(title="the dynamics' symbol", xlabel="spatial frequency")
        figure.colorbar(colors, ax=panels.tolist(), label=f"{key} (red: the case's own)")
    return figure
