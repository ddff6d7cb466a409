"""dkf-mpi target"""

from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from typing import Any

from dkf_mpi.analysis.targeting.study import choose_sites, read_prior
from dkf_mpi.cli.common import read_document, say, showing_progress, table
from dkf_mpi.parallel.resources import CoreShare
from dkf_mpi.parallel.team import Team
from dkf_mpi.store.folder import claimed
from dkf_mpi.store.slabs import writing

_SHOWN = 10  # of the best single sites


def execute(team: Team, arguments: Namespace) -> dict[str, Any]:
    document = read_document(team, arguments)
    folder = arguments.output
    with CoreShare(team).held(), claimed(team, folder) if folder else nullcontext():
        with showing_progress(team) as progress:
            request, prior, origin = read_prior(team, document, progress)
        with showing_progress(team, "subset") as progress:
            facts = choose_sites(team, request, prior, arguments.yes, partial(say, team), progress)
        facts |= {"prior": origin, "output": folder and str(folder)}
        if folder is not None:
            from dkf_mpi.analysis.targeting.files import write_files  # Matplotlib is slow to import

            with team.together(), writing(folder):
                if team.leads:
                    write_files(folder, request, facts)
    return facts


def as_text(facts: dict[str, Any]) -> str:
    sites = facts["map"]
    alone = dict(zip(zip(sites["sites"], sites["times"], strict=True), sites["information"], strict=True))
    places = facts["coordinates"] or [[]] * len(facts["sites"])
    rows = [["site", "time", "information alone", "place"]]
    for site, time, place in zip(facts["sites"], facts["times"], places, strict=True):
        rows.append([site, time, f"{alone[site, time]:.4g}", ", ".join(f"{along:g}" for along in place) or "-"])
    timed = len(set(sites["times"])) > 1
    best = ", ".join(
        f"{site}{f' at time {time}' * timed} ({alone[site, time]:.3g})"
        for site, time in sorted(alone, key=lambda s: -alone[s])[:_SHOWN]
    )
    where = f"is in {facts['output']}/information.{{csv,png}}" if facts["output"] else "comes with -o DIR or --json"
    return (
        f"{table(rows)}\n\nTogether they tell {facts['information']:.4g} nats, by {facts['prior']}.\n"
        f"The best sites alone: {best}.\nThe whole map {where}."
    )
