"""The memory that a plan expects, beside the peak that its run reaches."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from common import Case, field, show

from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.loop.choice import Choice
from dkf_mpi.loop.run import Request, run_case
from dkf_mpi.parallel.team import Team


def case_of(shape: list[int], keys: Case, fraction: float = 0.1, theta: float = 0, **output: object) -> Case:
    return field(shape, 4.0, fraction, steps=3, theta=theta) | {"filter": keys, "output": output}


CASES = {
    "exact": case_of([50, 50], {"method": "exact"}),
    "exact-sensors": case_of([45, 45], {"method": "exact"}, fraction=0.8),
    "exact-smooth": case_of([45, 45], {"method": "exact"}, smooth=True),
    "banded": case_of([400_000], {"bandwidth": 16}),
    "banded-narrow": case_of([600_000], {"bandwidth": 4}, fraction=0.8),
    "banded-wide": case_of([100_000], {"bandwidth": 64}),
    "banded-implicit": case_of([250_000], {"bandwidth": 16}, theta=1),
    "banded-smooth": case_of([200_000], {"bandwidth": 16}, smooth=True),
    "ensemble": case_of([300_000], {"members": 40}, fraction=0.001),
    "ensemble-local": case_of([450, 450], {"members": 40, "localization": 4.0}, fraction=0.05),
    "ensemble-few": case_of([600_000], {"members": 8, "localization": 4.0}),
    "ensemble-smooth": case_of([150_000], {"members": 20, "localization": 4.0}, smooth=True, lag=3),
    "tiled": case_of([400, 400], {"method": "tiled"}, fraction=0.05),
    "tiled-knots": field([400, 400], 32.0, 0.002, steps=2),
    "tiled-smooth": case_of([256, 256], {"collar": 3, "halo": 8}, fraction=0.05, smooth=True),
}


def measure(name: str) -> None:
    team = Team()
    choices: list[Choice] = []
    with tempfile.TemporaryDirectory() as folder:
        request = Request(Path(folder), announce=choices.append, lazy=True)
        peak = run_case(team, load_case(Document.read(CASES[name]), team), request).summary["peak_memory"]
    plan = choices[0].plan
    show(name, plan.expected_memory / 1e6, peak / 1e6, plan.expected_memory / peak, plan.memory / 1e6)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    names = parser.parse_args().cases
    if len(names) == 1:
        measure(names[0])
    else:
        show("case", "expected, MB", "peak, MB", "ratio", "expected beyond the program, MB")
        for name in names:  # a process each, since a peak never falls
            subprocess.run([sys.executable, __file__, name], check=True)
