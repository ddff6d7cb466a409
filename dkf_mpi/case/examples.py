"""The example cases, which an installed package carries and a checkout keeps in inputs/."""

from pathlib import Path

from dkf_mpi.errors import InputError


def examples() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    folder = package / "inputs" if (package / "inputs").is_dir() else package.parent / "inputs"
    return {path.stem: path for path in sorted([*folder.glob("*.toml"), *folder.glob("locality/*.toml")])}


def description(case: Path) -> str:
    """The first sentence of its opening comment."""
    comment = case.read_text(encoding="utf-8").partition("\n\n")[0]
    return " ".join(line.lstrip("# ") for line in comment.splitlines()).split(". ")[0].removesuffix(".")


def write_example(name: str, folder: Path, overwrite: bool) -> list[Path]:
    """The case, then the files that it names."""
    case = examples().get(Path(name).stem.lower())
    if case is None:
        raise InputError(f"there is no example {name!r}. The choices are {', '.join(examples())}.")
    text = case.read_text(encoding="utf-8")
    named = [path for path in sorted(case.parent.glob("*/*")) if f'"{path.relative_to(case.parent)}' in text]
    targets = {folder / path.relative_to(case.parent): path for path in (case, *named)}
    for target, source in targets.items():
        if target.exists() and not overwrite and (target.is_dir() or target.read_bytes() != source.read_bytes()):
            raise InputError(
                f"{target} is there already. Choose another folder with -o, or replace it with --overwrite."
            )
    for target, source in targets.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(source.read_bytes())
    return list(targets)
