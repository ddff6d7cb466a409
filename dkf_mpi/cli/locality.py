"""dkf-mpi locality"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from dkf_mpi.analysis.locality.measured import case_facts
from dkf_mpi.analysis.locality.plant import Plant
from dkf_mpi.analysis.locality.study import plant_facts, read_section, swept
from dkf_mpi.analysis.locality.theory import Theory
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.locality import LocalitySection
from dkf_mpi.case.load import load_case
from dkf_mpi.cli.common import read_document, table
from dkf_mpi.errors import InputError
from dkf_mpi.parallel.resources import in_units
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import claimed
from dkf_mpi.store.slabs import writing


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    document = read_document(team, arguments)
    folder = arguments.output
    section = read_section(document)
    is_filter_case = bool(document.content.keys() - {"locality", "targeting"})
    if not section.has_plant and not is_filter_case:
        raise InputError(f"{document.name}: give a plant under [locality], or a whole filter case.")
    if folder is None:
        return _analyse(team, document, section, is_filter_case, None)
    with claimed(team, folder):
        facts = _analyse(team, document, section, is_filter_case, folder)
        with team.together(), writing(folder):
            if team.leads:
                (folder / "locality.json").write_text(json.dumps(facts, indent=1))
    return facts


def _analyse(
    team: Team, document: Document, section: LocalitySection, is_filter_case: bool, folder: Path | None
) -> dict[str, Any]:
    def of_plant() -> dict[str, Any]:
        theory = Theory(Plant.of(section))
        sweep = swept(document, section)
        if folder is not None:
            from dkf_mpi.analysis.locality.plots import plot_plant  # Matplotlib is slow to import

            with writing(folder):
                plot_plant(theory, section.sweep.key if section.sweep else None, sweep).savefig(
                    folder / "locality.png", dpi=120
                )
        return plant_facts(section, theory, sweep)

    plant = team.on_leader(of_plant) if section.has_plant else {}
    if not is_filter_case:
        return plant
    return case_facts(team, load_case(document, team)) | ({"theory": plant} if plant else {})


def as_text(facts: dict[str, Any]) -> str:
    return _case(facts) if "recommended" in facts else _plant(facts)


def _number(value: float | None, otherwise: str = "none") -> str:
    return otherwise if value is None else f"{value:.7g}"


def _plant(facts: dict[str, Any]) -> str:
    matching = f"met: the gain is {_number(facts['matching_constant'])} times the local measurement alone"
    rows = [
        ("decay rate of the gain", _number(facts["decay_rate"], "none: it has no tail")),
        ("information length", _number(facts["information_length"])),
        ("Dirac part", _number(facts["dirac"], "unbounded: the gain differentiates")),
        ("error variance", _number(facts["error_variance"])),
        ("matching condition", matching if facts["decentralized"] else "not met"),
    ]
    for cut in facts["cut_off"]:
        rows.append(
            (f"cut off at {cut['radius']:g}", f"stable, excess {cut['excess']:.3g}" if cut["stable"] else "unstable")
        )
    if "sweep" not in facts:
        return table(rows)
    points = [
        [f"{p['value']:g}", _number(p["decay_rate"]), _number(p["error_variance"])] for p in facts["sweep"]["points"]
    ]
    return f"{table(rows)}\n\n{table([[facts['sweep']['key'], 'decay rate', 'error variance'], *points])}"


def _case(facts: dict[str, Any]) -> str:
    samples, measured, expected, theory = (facts[key] for key in ("samples", "measured", "expected", "theory"))
    rows = [("measured on", f"{samples['count']} × {samples['states']} states, {samples['steps']} steps")]
    rows.append(("reach", f"{facts['reach_in_hops']} hops, where a sensor's gain falls to 1% of its peak"))
    for key in ("decay_rate", "error_variance"):
        beside = f" (theory: {theory[key]:.3g})" if theory and theory[key] is not None else ""
        rows.append((key.replace("_", " "), ("none" if facts[key] is None else f"{facts[key]:.3g}") + beside))
    rows.append(
        ("accuracy there", f"excess {measured['excess']:.2g}, calibration off by {measured['calibration']:.1%}")
    )
    cost = f"{expected['seconds_per_step']:.2g} s a step and {in_units(expected['memory_per_rank'])} on each rank"
    rows.append(("expect", f"about {cost}, of {expected['ranks']}"))
    keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in facts["recommended"].items())
    return f"{table(rows)}\n\nRecommended:\n\n[filter]\n{keys}"
