"""Every block of every page of the manual is run or checked, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.cases import INPUTS, ROOT, field
from support.commands import assert_refused, called, facts, write_case
from support.pages import Reader, blocks, commands

from dkf_mpi import InputError, open_result, run

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
PLATE = ["--set=model.shape=[16, 16]", "--set=twin.steps=3"]
SMALLER = {
    "run inputs/heated-plate.toml": PLATE,
    "locality inputs/heated-plate.toml": PLATE,
    "scale inputs/heated-plate.toml": [*PLATE, "--steps=3"],
    "run inputs/khan-moura-20.toml": ["--set=twin.steps=3"],
    "locality inputs/locality/diffusion.toml": ["--set=locality.sweep.count=3"],
    "target inputs/choi-how-hansen.toml": ["--set=twin.steps=10", "--set=filter.members=100"],
    "map weather/readings.csv": ['--set=observations.columns=["W00", "W01", "W02", "W03"]'],
    "fit weather.toml": ["--set=model.spacing=1.5", "--steps=25"],
    "run fitted.toml": ["--set=output.every=365"],
}
#: Commands that cannot run here, and what covers each. Their options are still checked.
ELSEWHERE = {
    "launch/test": ".ci/run",
    "launch/setup": ".ci/run",
    "source .venv/bin/activate": ".ci/run",
    "slurm/submit run": "tests/test_slurm.py::test_a_run_requeues_itself_on_the_signal",
    "slurm/submit (strong|weak)": "tests/test_slurm.py::test_scaling_job",
    "launch/dkf scale .* --slurm": "tests/test_slurm.py::test_scale_submits_jobs_and_collects_them",
    # These take a cluster or many minutes, and no test runs them.
    "module load": None,
    "DKF_MPI=site launch/setup": None,
    "python benchmarks/": None,
}
#: for a page that counts on files of the reader's, or says what comes out
VISITS = {}


def visit(name):
    return lambda function: VISITS.setdefault(name, function)


def follow(page):
    reader = Reader(SMALLER, tuple(ELSEWHERE))
    reader.follow(page)
    return reader


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * bool(blocks(page, "sh"))) for name, page in PAGES.items()]
)
def test_a_page_can_be_followed(name):
    VISITS.get(name, follow)(PAGES[name])


@visit("README.md")
def readme(page):
    follow(page)
    Path("case.toml").write_text(blocks(page, "toml")[0].text)
    for name in ("F.mtx", "H.mtx"):
        Path(name).write_text("%%MatrixMarket matrix array real general\n1 1\n0.9\n")
    Path("y.csv").write_text("time,a\n0,1.5\n1,\n")
    assert facts(called("run", "case.toml", "--json"))["observed"] == 1


@visit("tutorial.md")
def tutorial(page):
    reader = follow(page)
    printed, names = reader.printed["run"], reader.names
    assert "a fit" in printed and 0.93 < float(re.search(r"coverage ([\d.]+)", printed)[1]) < 0.97
    assert blocks(page, "toml")[0].text in Path("weather.toml").read_text()
    assert names["day"].dims == ("lat", "lon") and 15 < names["day"].mean() < 35
    assert names["last_day"].values.T.ravel().tolist() == open_result("out").mean[-1].tolist()


@visit("python.md")
def python(page):
    result = follow(page).names["result"]
    assert len(result.mean) == 4 and result.mean[0] == pytest.approx([0, 5])


@visit("results.md")
def results(page):
    run(field([5, 4], steps=3), "results/heated-plate")
    assert follow(page).names["plate"].dims == ("time", "y", "x")


@visit("smoothing.md")
def smoothing(page):
    case = write_case(Path("case.toml"), field([20, 12], steps=3))
    case.write_text(case.read_text() + blocks(page, "toml")[0].text)
    np.save("lake.npy", np.eye(20, 12))
    run(case, "out")
    names = follow(page).names
    assert names["maps"]["mean"].shape == (3, 12, 20) and 0 <= names["chance"] <= 1


@visit("case-file.md")
def case_file(page):
    case = {
        "model": {"kind": "python", "step": follow(page).names["step"], "states": 1, "parameters": {"rate": 0.1}},
        "initial": {"mean": 0.5, "variance": 0.0},
        "observations": {"H": [[1.0]], "variance": 1.0, "values": [0.0, 0.0]},
    }
    assert run(case).mean[1, 0] == pytest.approx(0.525)


@visit("locality.md")
def locality(page):
    follow(page)
    Path("case.toml").write_text(blocks(page, "toml")[0].text)
    found = facts(called("locality", "case.toml", "--json", "--set=locality.sweep.count=3"))
    assert found["decay_rate"] == pytest.approx(1.25**0.5)


@pytest.mark.parametrize("pattern", ELSEWHERE)
def test_a_command_that_is_not_run_is_in_the_manual_and_its_cover_exists(pattern):
    shown = [command for page in PAGES.values() for block in blocks(page, "sh") for command in commands(block)]
    assert any(re.match(pattern, command) for command in shown)
    if ELSEWHERE[pattern]:
        file, _, test = ELSEWHERE[pattern].partition("::")
        assert test in (ROOT / file).read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("```sh\nmake all\n```", "no test runs: make all"),
        ("```sh\ndkf-mpi run absent.toml\n```", "no such file"),
        ("```sh\nlaunch/setup --tests\n```", "knows no --tests"),
        ("```console\n$ dkf-mpi example\n```", "no test runs a block of console"),
        ("```\ndkf-mpi example\n```", "mark the block"),
        ("```sh\ndkf-mpi example", "not closed"),
        ("- In a list:\n  ```python\n  assert False, 'it ran'\n  ```", "it ran"),
        ("```toml\n[filter]\nbandwith = 3\n```", "bandwith"),
        ("```toml\n[filter]\nmethod = 'best'\n```", "no method"),
        ("```toml\ndifusion = 3\n```", "difusion"),
        ("```toml\n[model]\n[initial]\n[observations]\n```", "give either F"),
        ("Try `dkf-mpi run CASE --quick`.", "no such option"),
    ],
)
def test_a_faulty_page_is_caught(text, message):
    Path("page.md").write_text(text + "\n")
    with pytest.raises((AssertionError, InputError), match=message):
        follow(Path("page.md"))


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


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
