"""Reading ten million values from a table, beside pandas.read_csv on the same file."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import show

from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.parallel.resources import peak_memory
from dkf_mpi.parallel.team import Team


def write(path: Path, steps: int, stations: int, layout: str) -> None:
    values = np.random.default_rng(0).normal(10, 8, (steps, stations)).round(3)
    values[::7, ::3] = np.nan
    dates = pd.date_range("1950-01-01", periods=steps, freq="h").strftime("%Y-%m-%d %H:%M")
    table = pd.DataFrame(values, pd.Index(dates, name="time"), pd.Index(map(str, range(stations)), name="station"))
    dialect = {"sep": ";", "decimal": ",", "na_rep": "#N/A", "encoding": "utf-16"} if layout == "untidy" else {}
    (table.stack().rename("value") if layout == "long" else table).to_csv(path, **dialect)


def load(path: str, stations: int) -> dict[str, float]:
    """The whole case, with its checks on the values."""
    case = {
        "model": {"F": 1.0},
        "process_noise": {"variance": 1},
        "initial": {"variance": 1},
        "observations": {"H": np.ones((stations, 1)), "variance": 1, "values": path},
    }
    team, before, start = Team(), peak_memory(), time.perf_counter()
    load_case(Document.read(case), team)
    return {"seconds": time.perf_counter() - start, "bytes": peak_memory() - before}


def main() -> None:
    show("table", "steps × stations", "seconds", "times pandas", "MB", "bytes a value")
    sizes = [("wide", 10**4, 10**3), ("wide", 3 * 10**4, 10**3), ("wide", 10**6, 10), ("wide", 100, 10**5)]
    for layout, steps, stations in [*sizes, ("untidy", 10**4, 10**3), ("long", 10**4, 10**3)]:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "y.csv"), steps, stations, layout)
            facts = json.loads(subprocess.check_output([sys.executable, __file__, path, str(stations)]))
            start = time.perf_counter()
            pd.read_csv(path, **({"sep": ";", "decimal": ",", "encoding": "utf-16"} if layout == "untidy" else {}))
            ratio = facts["seconds"] / (time.perf_counter() - start)
        cost = round(facts["bytes"] / 1e6), facts["bytes"] / steps / stations
        show(layout, f"{steps} × {stations}", facts["seconds"], ratio, *cost)


if __name__ == "__main__":
    print(json.dumps(load(sys.argv[1], int(sys.argv[2])))) if len(sys.argv) > 1 else main()
