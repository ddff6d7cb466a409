"""A run's figures: its scores, whether its error bars hold, and what it cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtr

from dkf_mpi.arrays import Floats
from dkf_mpi.kernels import simd
from dkf_mpi.parallel.meter import STORAGE_PHASES, Meter
from dkf_mpi.parallel.resources import peak_memory
from dkf_mpi.parallel.team import Team

_HARMLESS = 0.8, 1.25  # ratios of variance, about a tenth of an error bar either way
_CHANCE = 1e-4


def scores(series: Mapping[str, Floats], done: int) -> dict[str, Any]:
    """Over all steps done, those before a resume included."""
    count, chi_square = (float(series[name][:done].sum()) for name in ("observed", "chi_square"))
    ratio = chi_square / count if count else None
    figures = {
        "loglikelihood": float(series["loglikelihood"][:done].sum()),
        "observed": int(count),
        "innovation_ratio": ratio,
        "innovations_fit": None if ratio is None else innovations_fit(count, chi_square),
    }
    if "rejected" in series:
        figures["rejected"] = int(series["rejected"][:done].sum())
    return figures | {
        name: float(np.sqrt(np.mean(series[name][:done] ** 2))) for name in ("rmse", "spread") if name in series
    }


def innovations_fit(count: float, chi_square: float) -> bool:
    by_chance = _CHANCE < chdtr(count, chi_square) < 1 - _CHANCE
    return bool(by_chance or _HARMLESS[0] * count <= chi_square <= _HARMLESS[1] * count)


def misfit_warning(ratio: float, other_remedy: str) -> str:
    size, change = ("small", "Raise") if ratio > 1 else ("large", "Lower")
    return (
        f"the innovations do not fit their predicted variance: they have {ratio:.3g} times as much, so the error "
        f"bars are probably too {size}. {change} the variances under [process_noise] or [observations]"
        + (f", or {other_remedy}." if ratio > 1 else ".")
    )


def costs(team: Team, meter: Meter, steps: int) -> dict[str, Any]:
    """Collective. A step's cost, as the slowest or busiest rank sees it."""
    count = max(steps, 1)
    names = sorted(meter.phases)
    working = sum(seconds for name, seconds in meter.phases.items() if name not in STORAGE_PHASES)
    tallies = (
        working,
        meter.waiting,
        meter.messages,
        meter.bytes,
        meter.collectives,
        *(meter.phases[n] for n in names),
    )
    seconds, waiting, messages, sent, collectives, *phases = (team.max(*tallies) / count).tolist()
    return {
        "seconds_per_step": seconds,
        "phases": dict(zip(names, phases, strict=True)),
        "waiting_per_step": waiting,
        "messages_per_step": messages,
        "bytes_per_step": sent,
        "collectives_per_step": collectives,
        "peak_memory": int(team.max(peak_memory())[0]),
        "instructions": ", ".join(sorted(set(team.allgather(simd.CHOSEN)))),
    }
