"""Which datasets a case's result will hold."""

from typing import NamedTuple

import numpy as np

from dkf_mpi.case.load import Case
from dkf_mpi.formats.times import Times
from dkf_mpi.loop.choice import Choice
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.models.extras import Extra
from dkf_mpi.store.contents import Contents
from dkf_mpi.store.identity import Identity
from dkf_mpi.store.schedule import stored_steps

MOMENTS = ("mean", "variance")


class Run(NamedTuple):
    name: str
    identity: Identity
    times: Times  # of its rows, and then of the forecast
    on_disk: bool


def contents_of(case: Case, choice: Choice, stepper: Stepper, run: Run) -> Contents:
    output = case.settings.output
    rows = len(run.times.values) - output.forecast
    of_twin = ("rmse", "spread") if case.values is None else ()
    gated = ("rejected",) if case.settings.observations.gate else ()
    return Contents(
        run=run.name,
        method=choice.method,
        case=case.resolved() | {"filter": choice.settings},
        identity=run.identity,
        states=case.system.states,
        steps=rows,
        times=(case.values and case.values.times) or run.times,
        forecast_times=run.times.taken(rows + np.arange(output.forecast)),
        fields=(*MOMENTS, "truth") if case.values is None else MOMENTS,
        extras=_extras(case, stepper, with_gains=output.gains and run.on_disk),
        closing=_closing_datasets(case),
        source=case,
        series=("loglikelihood", "observed", "chi_square", *of_twin, *gated),
        stored=stored_steps(output.every, rows),
        covariance_stored=stored_steps(output.covariance_every, rows)[: None if output.covariance else 0],
        own_entries=stepper.method.covariance_count() if output.covariance else 0,
    )


def _extras(case: Case, stepper: Stepper, with_gains: bool) -> dict[str, Extra]:
    extras = {name: e for name, e in stepper.method.extras().items() if with_gains or not name.startswith("gains/")}
    if case.system.geometry.placed and case.scattered is None:
        extras["sensors/place"] = Extra("once", (case.system.sensors, len(case.system.geometry.axis_names)))
    return extras | stepper.screen.extras()


def _closing_datasets(case: Case) -> dict[str, tuple[str, ...]]:
    """Those that need all rows, with the names of their axes."""
    output = case.settings.output
    groups: dict[str, tuple[str, ...]] = {}
    for group, asked, along in (("smoothed", output.backward_pass, "step"), ("forecast", output.forecast, "lead")):
        if asked:
            groups[group] = along, "state"
        if asked and case.summaries is not None:
            groups[f"{group}/summaries"] = along, "summary"
    if output.backward_pass and case.settings.validation is not None:
        groups["smoothed/validation"] = ("withheld",) if case.scattered else ("all_steps", "withheld")
    samples: dict[str, tuple[str, ...]] = {"samples": ("sample", "step", "state")} if output.samples else {}
    return {f"{group}/{name}": axes for group, axes in groups.items() for name in MOMENTS} | samples
