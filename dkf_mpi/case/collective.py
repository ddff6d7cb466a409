"""Lets a case be read by each rank alone, with blocks in which the ranks read together."""

from collections.abc import Iterator
from contextlib import contextmanager

from dkf_mpi.case.steps import Steps
from dkf_mpi.errors import DkfError
from dkf_mpi.parallel.team import Team


class _SharedFault(Exception):
    """Carries an error that all ranks have raised past any code that would catch it."""


class CollectiveReading:
    def __init__(self) -> None:
        self.steps = Steps()
        self._team: Team | None = None

    @contextmanager
    def together(self, team: Team) -> Iterator[None]:
        """As the team's own, but the block may read `collectively`."""
        failure = None
        self._team = team
        try:
            yield
        except _SharedFault as fault:
            raise fault.args[0] from None
        except DkfError as error:
            failure = error
        finally:
            self._team = None
        with team.together():
            if failure is not None:
                raise failure

    @contextmanager
    def collectively(self) -> Iterator[Team]:
        """The ranks that share out this reading: all inside `together`, and otherwise this one alone.

        A rank that has failed before the block meets the others at its start. Errors in it must be those of all.
        """
        team = None if self.steps.current else self._team
        if team is None or team.size == 1:
            yield Team.alone() if team is None else team
            return
        try:
            with team.together():
                pass
            yield team
        except DkfError as error:
            raise _SharedFault(error) from None
