"""Whether the error bars hold, and what the run cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from dkf_mpi.arrays import Floats, Ints, pieces
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.report.pictures import ALERT, ESTIMATE, FAINT, TRUTH, panels
from dkf_mpi.store.result import Result, read_part, readings_done
from dkf_mpi.store.validation import withheld_table

_BINS = np.linspace(-5, 5, 51)
_POINTS = 400  # in a curve over the steps


@dataclass
class Innovations:
    """Sums over the steps done, for each sensor. Readings that carry their places count as one sensor's."""

    by_status: Ints  # statuses × sensors
    total: Floats
    squares: Floats  # of the standardised innovations
    scaled: Ints  # how many of those there are
    histogram: Ints

    @classmethod
    def of(cls, result: Result) -> "Innovations | None":
        if "innovation" not in result.datasets:
            return None
        scattered = "readings/step" in result.datasets
        count = 1 if scattered else read_part(result, "status", np.arange(1)).shape[1]
        sums = cls(
            np.zeros((len(Status), count), int),
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, int),
            0 * _BINS[1:].astype(int),
        )
        for part in pieces(readings_done(result) if scattered else len(result.loglikelihood), 2**21 // count):
            status, innovation, variance = (
                read_part(result, n, part).reshape(-1, count) for n in ("status", "innovation", "innovation_variance")
            )
            sums.by_status += np.array([np.sum(status == each, axis=0) for each in Status])
            used = status == Status.USED
            known = used & (variance > 0)
            z = np.where(known, innovation, 0) / np.sqrt(np.where(known, variance, 1))
            sums.total += np.sum(innovation, axis=0, where=used)
            sums.squares += np.sum(z**2, axis=0)
            sums.scaled += known.sum(axis=0)
            sums.histogram += np.histogram(z[known].clip(_BINS[0], _BINS[-1]), _BINS)[0]
        return sums

    @property
    def given(self) -> Ints:
        return self.by_status.sum(axis=0) - self.by_status[Status.MISSING]

    @property
    def are_scaled(self) -> bool:
        """An implicit model gives the predicted variances of step 0 alone, unless it has a gate."""
        return bool(2 * self.scaled.sum() > self.by_status[Status.USED].sum())

    def least_fitting(self, names: list[str] | None, count: int = 8) -> list[list[Any]]:
        """The sensors whose innovations are largest beside their predicted size."""
        ratio = np.sqrt(self.squares / np.maximum(self.scaled, 1))
        used = self.by_status[Status.USED]
        return [
            [
                names[at] if names else at,
                used[at],
                self.by_status[Status.REJECTED, at],
                self.total[at] / used[at],
                ratio[at],
            ]
            for at in np.argsort(-ratio, kind="stable")[:count]
            if self.scaled[at] and self.are_scaled
        ]


def calibration(result: Result, innovations: Innovations | None) -> Figure:
    scaled = innovations is not None and innovations.are_scaled
    figure, views = panels(1 + bool(scaled))
    observed, chi_square = (result.dataset(name)[: len(result.loglikelihood)] for name in ("observed", "chi_square"))
    steps, counts, sums = _pooled(observed, chi_square)
    seen = counts > 0
    chance = 2 * np.sqrt(2 / counts[seen])
    views[0].fill_between(
        steps[seen], np.maximum(1 - chance, 0), 1 + chance, color=FAINT, alpha=0.4, linewidth=0, label="chance"
    )
    _curve(views[0], steps[seen], sums[seen] / counts[seen], ESTIMATE, "measured")
    views[0].set(title="innovations' variance over the predicted one", xlabel="step", ylim=(0, None))
    views[0].legend(ncols=2)
    if innovations is not None and scaled:
        views[1].stairs(
            innovations.histogram / innovations.histogram.sum() / np.diff(_BINS),
            _BINS,
            fill=True,
            color=ESTIMATE,
            alpha=0.6,
        )
        fine = np.linspace(-5, 5, 201)
        views[1].plot(fine, np.exp(-(fine**2) / 2) / np.sqrt(2 * np.pi), color=TRUTH, linewidth=1, label="normal")
        views[1].set(title="innovations", xlabel="predicted standard deviations")
        views[1].legend()
    return figure


def twin(result: Result) -> Figure:
    figure, (panel,) = panels(1, 2.8)
    for name, label, colour in (("rmse", "RMSE", ALERT), ("spread", "spread", ESTIMATE)):
        squares = result.dataset(name)[: len(result.loglikelihood)] ** 2
        steps, counts, sums = _pooled(np.ones(len(squares)), squares)
        _curve(panel, steps, np.sqrt(sums / counts), colour, label)
    panel.set(xlabel="step", ylim=(0, None))
    panel.legend(ncols=2)
    return figure


def withheld(result: Result) -> Figure:
    figure, (left, right) = panels(2)
    value, mean, variance = (withheld_table(result, f"validation/{name}") for name in ("value", "mean", "variance"))
    seen = np.isfinite(value + mean) & (variance > 0)
    stride = seen.sum() // 20_000 + 1
    left.plot(value[seen][::stride], mean[seen][::stride], ".", color=ESTIMATE, markersize=2, alpha=0.4)
    left.axline((value[seen].mean(),) * 2, slope=1, color=TRUTH, linewidth=0.8)
    left.set(xlabel="withheld value", ylabel="estimate")
    levels = np.linspace(0, 0.995, 100)
    z = np.sort(np.abs(mean - value)[seen] / np.sqrt(variance[seen]))
    right.plot(levels, np.searchsorted(z, ndtri((1 + levels) / 2)) / len(z), color=ESTIMATE)
    right.plot([0, 1], [0, 1], color=TRUTH, linewidth=0.8)
    right.set(xlabel="an interval's stated probability", ylabel="share of the values in it")
    return figure


def phases(seconds: dict[str, float]) -> Figure:
    figure, (panel,) = panels(1, 0.9 + 0.27 * len(seconds))
    names = sorted(seconds, key=seconds.__getitem__)
    panel.bar_label(panel.barh(names, [1000 * seconds[name] for name in names], color=ESTIMATE), fmt=" %.3g")
    panel.set_xlabel("ms a step, on the slowest rank")
    panel.margins(x=0.08)
    return figure


def _pooled(counts: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Sums over runs of steps, and the runs' middles."""
    starts = np.arange(0, len(counts), -(-len(counts) // _POINTS))
    middles = (starts + np.append(starts[1:], len(counts)) - 1) / 2
    return middles, np.add.reduceat(counts, starts), np.add.reduceat(values, starts)


def _curve(panel: Axes, steps: Floats, values: Floats, colour: str, label: str) -> None:
    panel.plot(steps, values, "o-" if len(steps) < 20 else "-", color=colour, linewidth=1.1, markersize=3, label=label)
