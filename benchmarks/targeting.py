"""The best 20 of 100,000 sites on a plate of a million states, and a small plate's sites beside the exact filter's."""

import argparse
import time
from typing import Any

from common import Case, field, show

from dkf_mpi.analysis.targeting.study import choose_sites, read_prior
from dkf_mpi.case.document import Document
from dkf_mpi.parallel.resources import in_units, peak_memory
from dkf_mpi.parallel.team import Team


def ignore(*_: object) -> None:
    pass


def plate(side: int, **keys: Any) -> Case:
    """The region of 6 × 6 cells lies in the middle, where the patches meet. The candidates cover a tenth."""
    middle = side // 2
    case = field([side, side], 4.0, 0.05, steps=3, velocity=[0, 0.2])
    section = {"verification": {"region": [[middle - 3, middle + 2]] * 2}, "lead": 3, "variance": 0.01, "count": 20}
    if side > 100:
        reaches = side // 8, side // 5
        section["candidates"] = {"region": [[middle - reach, middle + reach - 1] for reach in reaches]}
    return case | {"targeting": section, "filter": keys}


def target(team: Team, case: Case) -> dict[str, Any]:
    """With the CPU time of the filter, of the prior from its belief, and of the search."""
    clock = [time.process_time()]

    def progress(done: int, total: int) -> None:
        if done == total:
            clock.append(time.process_time())

    request, prior, _ = read_prior(team, Document.read(case), progress)
    clock.append(time.process_time())
    facts = choose_sites(team, request, prior, True, ignore, ignore)
    clock.append(time.process_time())
    return facts | {"cpu": team.sum(clock[1] - clock[0], clock[2] - clock[1], clock[3] - clock[2]).tolist()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000, help="cells; up to 64, it is compared with the exact filter")
    side = parser.parse_args().side
    team = Team()
    tiled = target(team, plate(side, method="tiled"))
    memory = in_units(team.integer_sum(peak_memory()))
    exact = target(team, plate(side, method="exact")) if side <= 64 else None
    if team.leads:
        show("states", "candidates", "nats", "set-up and filter, CPU s", "prior", "search", "memory")
        show(side**2, len(tiled["map"]["sites"]), tiled["information"], *tiled["cpu"], memory)
        print("tiled:", tiled["sites"], tiled["information"])
        if exact:
            print("exact:", exact["sites"], exact["information"])
