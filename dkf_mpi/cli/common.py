"""What the subcommands share: reading the case, progress, and plain tables."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from dkf_mpi.case.document import Document
from dkf_mpi.case.load import Case, load_case
from dkf_mpi.parallel.team import Team

_LINE_INTERVAL = 10.0  # seconds between the progress lines of a batch log


def read_document(team: Team, arguments: Namespace) -> Document:
    return team.on_leader(lambda: Document.read(arguments.case, arguments.set))


def read_case(team: Team, arguments: Namespace) -> Case:
    return load_case(read_document(team, arguments), team)


def say(team: Team, text: str) -> None:
    if team.leads:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def showing_progress(team: Team, unit: str = "step") -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a plain line now and then."""
    # mpiexec hides the terminal from its ranks, so launch/dkf reports it.
    terminal = sys.stderr.isatty() or os.environ.get("DKF_TERMINAL") == "1"
    bar = None
    first = None
    began = 0.0
    spoken = 0.0

    def show(done: int, total: int) -> None:
        nonlocal bar, first, began, spoken
        now = time.monotonic()
        if first is None:
            first = done
            began = now
            spoken = now
            bar = tqdm(total=total, initial=done, unit=unit, leave=False) if terminal and team.leads else None
        elif bar is not None:
            bar.update(done - bar.n)
            if done == total:
                bar.close()
        elif done == total or now - spoken >= _LINE_INTERVAL:
            spoken = now
            left = (now - began) / max(done - first, 1) * (total - done)
            elapsed = tqdm.format_interval(now - began)
            remaining = tqdm.format_interval(left)
            say(team, f"{unit} {done}/{total}, {elapsed} elapsed, {remaining} left")

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


def size_line(facts: Mapping[str, Any]) -> str:
    read = "readings" if "readings" in facts else "sensors"
    return f"{facts['states']} states, {facts[read]} {read}, {facts['steps']} steps"


def method_line(settings: Mapping[str, Any]) -> str:
    details = ", ".join(f"{key} {value}" for key, value in settings.items() if key != "method")
    return f"{settings['method']} ({details})" if details else settings["method"]


def table(rows: Sequence[Sequence[object]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(f"{c!s:{w}}" for c, w in zip(row, widths, strict=True)).rstrip() for row in rows)
