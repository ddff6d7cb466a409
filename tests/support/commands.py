"""The command line, in a new process or in this one."""

import io
import json
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout

from dkf_mpi.cli.main import main
from support.ranks import MPIEXEC


def command_line(ranks, *arguments):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, "-m", "dkf_mpi", *map(str, arguments)]


def launched(ranks, *arguments, **options):
    return subprocess.run(command_line(ranks, *arguments), capture_output=True, text=True, timeout=240, **options)


def called(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(argument) for argument in arguments])
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def facts(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_refused(done, status, *words):
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr and not done.stdout
    (message,) = [line for line in done.stderr.splitlines() if line.startswith("dkf-mpi: error: ")]
    for word in words:
        assert word in message


def write_case(path, case):
    """Writes a case whose values are numbers, strings and lists."""
    tables = (
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items() if value is not None)
        for name, table in case.items()
        if table is not None
    )
    path.write_text("\n".join(tables))
    return path
