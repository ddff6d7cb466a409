"""The failures that users see. Each is raised on every rank and carries its exit status."""


class DkfError(Exception):
    """A failure whose message tells the whole story, so that no traceback is needed."""

    exit_status = 1


class InputError(DkfError, ValueError):
    """The case, a file that it names, or the command line is wrong."""

    exit_status = 2


class Unsettled(InputError):
    """A file leaves open what a key would settle. `map`, which asks for no keys, goes on with the guess."""

    def __init__(self, message: str, key: str = "", guess: object = None, fact: str = "") -> None:
        super().__init__(message)
        self.key = key
        self.guess = guess
        self.fact = fact


class NumericalError(DkfError, ArithmeticError):
    """The filter cannot go on with these numbers."""

    exit_status = 3


class Stopped(DkfError):
    """A signal stopped the run, and a checkpoint was written."""

    exit_status = 75


class StorageError(DkfError):
    """The result or a checkpoint could not be written."""
