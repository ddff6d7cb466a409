"""The manual's commands and examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from support.cases import INPUTS, ROOT, changed, field
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import open_result, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    "inputs/heated-plate.toml": ["--set=model.shape=[24, 24]", "--set=twin.steps=3"],
    "inputs/choi-how-hansen.toml": ["--set=twin.steps=10", "--set=filter.members=100"],
    "weather/readings.csv": ['--set=observations.columns=["W00", "W01", "W02", "W03"]'],
    "fitted.toml": ["--set=output.every=365"],
}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page):
    """Those that submit to a cluster are run in test_slurm.py."""
    lines = (shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines())
    return [words[1:] for words in lines if words[0] in ("launch/dkf", "dkf-mpi") and "--slurm" not in words]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_a_pages_commands(page):
    Path("inputs").symlink_to(INPUTS)
    for words in commands(page):
        count, words = (int(words[1]), words[2:]) if words[0] == "-n" else (0, words)
        words += SMALLER.get(words[1], [])
        done = launched(count, *words) if count or words[0] == "scale" else called(*words)
        assert done.returncode == 0 and done.stdout, done.stderr
        if page.name == "tutorial.md" and words[0] == "run":
            assert "a fit" in done.stdout and 0.93 < float(re.search(r"coverage ([\d.]+)", done.stdout)[1]) < 0.97
    if page.name == "tutorial.md":
        assert blocks(page, "toml")[0] in Path("weather.toml").read_text()
        exec("".join(blocks(page, "python")), names := {})
        assert names["day"].dims == ("lat", "lon") and 15 < names["day"].mean() < 35
        assert names["last_day"].values.T.ravel().tolist() == open_result("out").mean[-1].tolist()


def test_the_python_example():
    exec(blocks("docs/python.md", "python")[0], names := {})
    assert names["result"].complete
    exec(blocks("docs/python.md", "python")[1], names)
    assert len(names["result"].mean) == 4 and names["result"].mean[0] == pytest.approx([0, 5])


def test_the_smoothing_example(tmp_path):
    case = write_case(tmp_path / "case.toml", changed(field([20, 12], steps=3), output=None))
    case.write_text(case.read_text() + blocks("docs/smoothing.md", "toml")[0])
    np.save("lake.npy", np.eye(20, 12))
    run(case, "out")
    exec(blocks("docs/smoothing.md", "python")[0], names := {})
    assert names["maps"]["mean"].shape == (3, 12, 20) and 0 <= names["chance"] <= 1


def test_the_step_function_example(tmp_path):
    (tmp_path / "model.py").write_text(blocks("docs/case-file.md", "python")[0])
    case = {
        "model": {"kind": "python", "step": "model.py:step", "states": 1, "parameters": {"rate": 0.1}},
        "initial": {"mean": 0.5, "variance": 0.0},
        "observations": {"H": [[1.0]], "variance": 1.0, "values": [0.0, 0.0]},
    }
    assert run(case).mean[1, 0] == pytest.approx(0.525)


def test_the_readmes_case(tmp_path):
    (tmp_path / "case.toml").write_text(blocks("README.md", "toml")[0])
    for name in ("F.mtx", "H.mtx"):
        (tmp_path / name).write_text("%%MatrixMarket matrix array real general\n1 1\n0.9\n")
    (tmp_path / "y.csv").write_text("time,a\n0,1.5\n1,\n")
    assert facts(called("run", "case.toml", "--json"))["observed"] == 1


@pytest.mark.slow
def test_the_locality_example(tmp_path):
    (tmp_path / "case.toml").write_text(blocks("docs/locality.md", "toml")[0])
    assert facts(called("locality", "case.toml", "--json"))["decay_rate"] == pytest.approx(1.25**0.5)


def test_every_example_is_written_out_with_its_files():
    names = facts(called("example", "--json"))["examples"]
    assert set(names) == {path.stem for path in INPUTS.rglob("*.toml")}
    for name in names:
        case = Path(facts(called("example", name, "-o", name, "--json"))["case"])
        named = re.findall(r'"([\w/-]+\.(?:csv|mtx))"', case.read_text())
        assert all((case.parent / file).read_bytes() == (INPUTS / file).read_bytes() for file in named)
    write_case(Path("wave/wave.toml"), {"model": {}})
    assert_refused(called("example", "wave", "-o", "wave"), 2, "--overwrite")
    assert_refused(called("example", "waves"), 2, "heated-plate")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
