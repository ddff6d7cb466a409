"""A study's folder: which runs it has, and the command of each."""

import json
import math
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.model import GridModel
from dkf_mpi.errors import InputError

_MANIFEST = "study.json"
_THIN = 16  # an axis so many times shorter than the longest is a strip's width, and does not grow
_MOST_STRETCH = 4  # of one axis against another


@dataclass(frozen=True)
class Run:
    name: str
    ranks: int
    arguments: list[str]  # of `dkf-mpi run`
    #: in a weak study, the run whose answer this one repeats on another number of ranks
    repeats: str | None = None

    def command(self, folder: Path) -> list[str]:
        output = ["--json", "--overwrite", "-o", str(folder / self.name)]
        return [sys.executable, "-m", "dkf_mpi", "run", *self.arguments, *output]


@dataclass(frozen=True)
class Study:
    folder: Path
    weak: bool
    runs: list[Run]
    #: in a weak study, the grid's shape for one rank
    shape: list[int] = field(default_factory=list)
    #: SLURM's ids, by the names of the runs
    jobs: dict[str, str] = field(default_factory=dict)

    @classmethod
    def design(
        cls, case: Path, overrides: list[str], ranks: list[int], weak: bool, steps: int, folder: Path
    ) -> "Study":
        """It reads the case's keys but not its model, for which a login node may have no room."""
        settings = Document.read(case, overrides).settings()
        common = [str(case.absolute()), f"--steps={steps}", *(f"--set={override}" for override in overrides)]
        if not weak:
            return cls(folder, weak, [Run(f"ranks-{count}", count, common) for count in ranks])
        model = settings.model
        observations = settings.observations
        if (
            not isinstance(model, GridModel)
            or model.shape is None
            or model.mask is not None
            or model.bounds is not None
            or observations.fraction is None
            or observations.values
        ):
            raise InputError(
                f'{case}: --weak must enlarge the case, so it needs kind = "grid" without a mask or bounds, '
                "observations.fraction and [twin]."
            )
        shape = list(model.shape)
        runs = [Run(f"ranks-{count}", count, [*common, f"--set=model.shape={grown(shape, count)}"]) for count in ranks]
        # No two of these solve the same problem, so the smallest is repeated on the most ranks.
        again = Run("agreement", ranks[-1], runs[0].arguments, runs[0].name)
        return cls(folder, weak, runs + [again] * (len(ranks) > 1), shape)

    @classmethod
    def load(cls, folder: Path) -> "Study":
        try:
            stored = json.loads((folder / _MANIFEST).read_text())
            return cls(folder, **stored | {"runs": [Run(**run) for run in stored["runs"]]})
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{folder}: there is no scaling study to collect. Give its folder with -o.") from None

    def begin(self, overwrite: bool) -> None:
        if holds_a_study(self.folder) and not overwrite:
            raise InputError(f"{self.folder}: a study is there already. Choose another folder, or pass --overwrite.")
        for run in self.runs:
            self.figures(run).unlink(missing_ok=True)
            self.log(run).unlink(missing_ok=True)
        self.save()

    def save(self) -> None:
        manifest = {key: value for key, value in asdict(self).items() if key != "folder"}
        (self.folder / _MANIFEST).write_text(json.dumps(manifest, indent=1))

    def withdraw(self) -> None:
        """Frees the folder of a study that could not start."""
        (self.folder / _MANIFEST).unlink()

    def figures(self, run: Run) -> Path:
        return self.folder / f"{run.name}.json"

    def log(self, run: Run) -> Path:
        return self.folder / f"{run.name}.log"


def holds_a_study(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def grown(shape: list[int], ranks: int) -> list[int]:
    """With so many times the cells, and nearly the same proportions. Whole factors are used where they allow that."""
    growing = [axis for axis, size in enumerate(shape) if size * _THIN > max(shape)]
    factors: dict[int, float] = dict.fromkeys(growing, 1)
    for prime in _prime_factors(ranks):
        factors[min(growing, key=lambda axis: (factors[axis], shape[axis]))] *= prime
    if max(factors.values()) > _MOST_STRETCH * min(factors.values()):
        factors = dict.fromkeys(growing, ranks ** (1 / len(growing)))
    return [round(size * factors.get(axis, 1)) for axis, size in enumerate(shape)]


def _prime_factors(number: int) -> list[int]:
    """The largest first."""
    for factor in range(2, math.isqrt(number) + 1):
        if not number % factor:
            return [*_prime_factors(number // factor), factor]
    return [number]
