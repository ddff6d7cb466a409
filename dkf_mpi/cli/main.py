"""The entry point: parses, dispatches, and turns failures into one message and an exit status."""

import gc
import importlib
import io
import json
import logging
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from types import ModuleType

from dkf_mpi.cli.arguments import parser
from dkf_mpi.errors import DkfError, Stopped
from dkf_mpi.loop.pace import StopRequest
from dkf_mpi.parallel.launch import launched_as, require_sound_launch
from dkf_mpi.parallel.leaving import unwatch_exit


def main(argv: Sequence[str] | None = None) -> int:
    speaks = launched_as()[1] == 0
    if argv is None:
        unwatch_exit()
        if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack a name's letters
            sys.stdout.reconfigure(errors="backslashreplace")
    with ExitStack() as cleanup:
        try:
            with redirect_stdout(sys.stdout if speaks else None):
                arguments = parser().parse_args(argv)
            if arguments.subcommand == "run":  # before the slow imports, so that an early signal is not fatal
                arguments.stop = cleanup.enter_context(StopRequest().listening(until_exit=argv is None))
            from dkf_mpi.parallel.team import Team

            team = Team()
            require_sound_launch(team)
            speaks = team.leads
            _show_warnings(cleanup)
            with team.ending_together():
                command = _load(arguments.subcommand, owns_process=argv is None)
                facts = command.execute(team, arguments)
                if speaks:
                    print(
                        json.dumps(facts, allow_nan=False) if arguments.json else command.as_text(facts),
                        flush=True,
                    )
                if facts.get("stopped"):
                    raise Stopped(f"stopped after {facts['steps']} steps, with a checkpoint. Go on with --resume.")
        except DkfError as error:
            if speaks:
                print(
                    f"dkf-mpi: {'' if isinstance(error, Stopped) else 'error: '}{error}",
                    file=sys.stderr,
                    flush=True,
                )
            return error.exit_status
        except KeyboardInterrupt:
            return 1
    return 0


def _load(subcommand: str, owns_process: bool) -> ModuleType:
    """Searching the imported libraries for garbage, as they load and again at exit, takes a fifth of a short run."""
    if owns_process:
        gc.disable()
    command = importlib.import_module(f"dkf_mpi.cli.{subcommand}")
    if owns_process:
        gc.freeze()
        gc.enable()
    return command


def _show_warnings(cleanup: ExitStack) -> None:
    logger = logging.getLogger("dkf_mpi")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("dkf-mpi: warning: %(message)s"))
    logger.addHandler(handler)
    cleanup.callback(logger.removeHandler, handler)
