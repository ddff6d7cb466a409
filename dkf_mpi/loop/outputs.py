"""What [output] asks for beside the filter's fields: whether it can be had, and for which times."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.axis import continued
from dkf_mpi.errors import InputError
from dkf_mpi.filters.registry import METHODS
from dkf_mpi.formats.times import Times
from dkf_mpi.loop.choice import Choice
from dkf_mpi.parallel.resources import in_units, require_memory
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.beliefs import bytes_of_beliefs
from dkf_mpi.store.contents import Contents


def require_able(case: Case, choice: Choice) -> None:
    output = case.settings.output
    needs = {
        "smooth": (output.smooth, lambda can: can.smooth),
        "samples": (output.samples, lambda can: can.smooth and not can.lagged),
        "summaries": (case.summaries, lambda can: can.summarise),
        "subsystems": (output.subsystems, lambda can: can.give_subsystems),
    }
    for key, (asked, able) in needs.items():
        if asked and not able(choice.plan.can):
            others = " or ".join(f'"{name}"' for name, plan in METHODS.items() if able(plan.can))
            raise InputError(
                f'output.{key} does not go with method "{choice.method}". Set filter.method to {others}, '
                "or leave the key out."
            )
    if case.summaries is not None and case.baseline and case.baseline.scale.kind != "none":
        raise InputError(
            "output.summaries do not go with baseline.transform, under which a sum is not linear in the states. "
            "Ask for output.samples, and sum those."
        )
    if case.scattered and case.settings.observations.gate and output.smooth and choice.plan.can.lagged:
        raise InputError(
            "observations.gate: an ensemble cannot both gate and smooth readings that carry their places. "
            "Leave out either it or output.smooth."
        )
    if output.forecast and not choice.plan.can.forecast:
        raise InputError("output.forecast: saved gains end with their rows. Leave out either it or filter.gains.")
    if "lag" in output.model_fields_set and not (output.smooth and choice.plan.can.lagged):
        raise InputError("output.lag goes only with output.smooth on an ensemble. Leave it out.")


def require_forecast_inputs(case: Case, rows: int) -> None:
    count = case.settings.output.forecast
    if case.inputs is not None and case.inputs.steps < rows + count - 1:
        raise InputError(
            f"output.forecast: {count} steps after {rows} rows need {rows + count - 1} rows of inputs, but "
            f"{case.inputs.name} has {case.inputs.steps}. Append the inputs to come, or shorten the forecast."
        )


def times_with_forecast(case: Case, rows: int) -> Times:
    """Of so many rows, and of the forecast after them."""
    total = rows + case.settings.output.forecast
    if case.values is None or (times := case.values.times) is None:
        return Times(np.arange(total), {})
    if total <= case.steps:
        return times.taken(np.arange(total))
    step = case.settings.observations.time_step
    later = continued(case.values.name, times, total - case.steps, step, case.settings.tables.time_zone)
    return Times(np.concatenate([times.values, later.values]), times.attributes)


def with_baseline_at(case: Case, times: Times) -> Case:
    """The case with its baseline carried on over a forecast."""
    baseline = case.baseline
    section = case.settings.baseline
    count = len(times.values)
    if baseline is None or section is None or case.values is None or count <= case.steps:
        return case
    longer = replace(case.values, times=times, rows=np.arange(count))
    return replace(case, baseline=baseline.over(section, longer))


def require_room(
    team: Team, folder: Path | None, contents: Contents, beliefs: int, new_result: bool, beside: float = 0
) -> None:
    """Collective. Refuses what will not fit, given the bytes of all steps' beliefs, and a rank's other memory."""
    sizes = {name: shape.bytes for name, shape in contents.shapes().items()}
    result = {"the samples": sizes.pop("samples", 0), "the result": sum(sizes.values())}
    remedy = "ask for less under output.samples, output.every, output.forecast or output.smooth."
    if folder is None:
        needed = beside + 2.0 * sum(result.values())
        require_memory(team, needed, "[output]: with its result, the run", f"Give an output folder, or {remedy}")
    needs = {"the beliefs that the backward pass reads": beliefs} | (result if folder and new_result else {})
    disk = folder or Path(tempfile.gettempdir())
    free = team.on_leader(lambda: shutil.disk_usage(disk).free + (bytes_of_beliefs(folder) if folder else 0))
    if sum(needs.values()) > free:
        parts = " and ".join(f"{in_units(size)} for {what}" for what, size in needs.items() if size)
        raise InputError(
            f"[output]: the run needs {parts}, but the disk of {disk} has {in_units(free)} free. "
            f"Choose an output folder on a larger one, or {remedy}"
        )
