"""A study's folder: which runs it has, and the command of each."""

import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.model import GridModel
from dkf_mpi.errors import InputError

_MANIFEST = "study.json"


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

    @classmethod
    def design(
        cls, case: Path, overrides: list[str], ranks: list[int], weak: bool, steps: int, folder: Path
    ) -> "Study":
        """A weak study lengthens the grid's first axis in proportion to the ranks."""
        common = [str(case.absolute()), f"--steps={steps}", *(f"--set={override}" for override in overrides)]
        common += ["--set=output.every=0", "--set=output.covariance=false"]
        if not weak:
            return cls(folder, weak, [Run(f"ranks-{count}", count, common) for count in ranks])
        settings = Document.read(case, overrides).settings()
        model = settings.model
        observations = settings.observations
        if (
            not isinstance(model, GridModel)
            or model.mask is not None
            or model.bounds is not None
            or observations.fraction is None
            or observations.values
        ):
            raise InputError(
                f'{case}: --weak must enlarge the case, so it needs kind = "grid" without a mask or bounds, '
                "observations.fraction and [twin]."
            )

        def enlarged(count: int) -> list[str]:
            first, *others = model.shape or [1]
            return [*common, f"--set=model.shape={[first * count, *others]}"]

        runs = [Run(f"ranks-{count}", count, enlarged(count)) for count in ranks]
        # No two of these solve the same problem, so the smallest is repeated on the most ranks.
        again = Run("agreement", ranks[-1], runs[0].arguments, runs[0].name)
        return cls(folder, weak, runs + [again] * (len(ranks) > 1))

    @classmethod
    def load(cls, folder: Path) -> "Study":
        try:
            stored = json.loads((folder / _MANIFEST).read_text())
            return cls(folder, stored["weak"], [Run(**run) for run in stored["runs"]])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{folder}: there is no scaling study to collect. Give its folder with -o.") from None

    def save(self, overwrite: bool) -> None:
        if holds_a_study(self.folder) and not overwrite:
            raise InputError(f"{self.folder}: a study is there already. Choose another folder, or pass --overwrite.")
        for run in self.runs:
            self.figures(run).unlink(missing_ok=True)
        manifest = {"weak": self.weak, "runs": [asdict(run) for run in self.runs]}
        (self.folder / _MANIFEST).write_text(json.dumps(manifest, indent=1))

    def figures(self, run: Run) -> Path:
        return self.folder / f"{run.name}.json"

    def log(self, run: Run) -> Path:
        return self.folder / f"{run.name}.log"


def holds_a_study(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()
