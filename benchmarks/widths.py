"""What measuring the widths adds to the set-up of a million states, in filter steps."""

import tempfile
import time

from common import field, show

import dkf_mpi
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.filters.registry import METHODS
from dkf_mpi.filters.widths.policy import measure_widths
from dkf_mpi.loop.choice import settings_for
from dkf_mpi.parallel.team import Team

if __name__ == "__main__":
    show("method", "chosen", "choosing (s)", "a step (s)", "steps' worth")
    for method, shape, fraction, steps in (("banded", [10**6], 0.1, 10), ("tiled", [1024, 1024], 0.05, 2)):
        case = field(shape, 4, fraction, steps) | {"output": {"every": 0, "covariance": False}}
        loaded, start = load_case(Document.read(case | {"filter": {"method": method}}), Team()), time.perf_counter()
        settings = settings_for(method, loaded, loaded.settings.filter)
        chosen = {"method": method} | measure_widths(Team(), loaded.problem, METHODS[method], settings)
        seconds = time.perf_counter() - start
        with tempfile.TemporaryDirectory() as folder:
            step = dkf_mpi.run(case | {"filter": chosen}, folder).summary["seconds_per_step"]
        show(method, chosen, seconds, step, seconds / step)
