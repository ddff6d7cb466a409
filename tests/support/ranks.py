"""Real MPI ranks that stay up between tests, since starting them costs more than most tests do."""

import os
import subprocess
import sys
import tempfile
from multiprocessing.connection import Client, Listener
from pathlib import Path

MOST = 7
PATIENCE = float(os.environ.get("DKF_TEST_PATIENCE", 240))  # seconds
MPIEXEC = (
    str(Path(sys.executable).with_name("mpiexec")) if Path(sys.executable).with_name("mpiexec").exists() else "mpiexec"
)


class Ranks:
    def __init__(self):
        self._job = None

    def each(self, count, function, *arguments, **keywords):
        """Calls function(..., comm=comm) on so many ranks. Returns what each returned or raised."""
        if self._job is None:
            self._start()
        for link in self._links[:count]:
            link.send((count, function, arguments, keywords))
        try:
            assert all(link.poll(PATIENCE) for link in self._links[:count]), "the ranks hang"
            return [link.recv() for link in self._links[:count]]
        except (AssertionError, EOFError):
            self.stop()
            raise

    def __call__(self, count, function, *arguments, **keywords):
        """Rank 0's result. An exception must be the same on all ranks, and is raised here."""
        outcomes = self.each(count, function, *arguments, **keywords)
        if any(isinstance(outcome, Exception) for outcome in outcomes):
            assert len({repr(outcome) for outcome in outcomes}) == 1, outcomes
            raise outcomes[0]
        return outcomes[0]

    def stop(self):
        if self._job is not None:
            for link in self._links:
                link.close()
            try:
                self._job.wait(10)
            except subprocess.TimeoutExpired:
                self._job.terminate()
                self._job.wait()
            self._job = None

    def _start(self):
        with tempfile.TemporaryDirectory() as folder, Listener(f"{folder}/socket", backlog=MOST) as listener:
            command = [MPIEXEC, "-n", str(MOST), sys.executable, "-m", "support.ranks", listener.address]
            paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
            self._job = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL)
            links = [listener.accept() for _ in range(MOST)]
        self._links = sorted(links, key=lambda link: link.recv())


def serve(address):
    from mpi4py import MPI

    from dkf_mpi import DkfError

    world = MPI.COMM_WORLD
    comms = {count: world.Split(0 if world.rank < count else MPI.UNDEFINED) for count in range(1, MOST + 1)}
    with Client(address) as link:
        link.send(world.rank)
        while True:
            try:
                count, function, arguments, keywords = link.recv()
            except EOFError:
                return
            try:
                link.send(function(*arguments, comm=comms[count], **keywords))
            except DkfError as error:
                link.send(error)


if __name__ == "__main__":
    serve(sys.argv[1])
