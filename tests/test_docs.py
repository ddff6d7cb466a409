"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from support.cases import ROOT
from support.commands import called, facts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def block(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def test_the_python_example():
    names = {}
    exec(block("docs/python.md", "python"), names)
    assert names["result"].complete


def test_the_readmes_case(tmp_path):
    (tmp_path / "case.toml").write_text(block("README.md", "toml"))
    for name in ("F.mtx", "H.mtx"):
        (tmp_path / name).write_text("%%MatrixMarket matrix array real general\n1 1\n0.9\n")
    (tmp_path / "y.csv").write_text("time,a\n0,1.5\n1,\n")
    assert facts(called("run", "case.toml", "--json"))["observed"] == 1


def test_the_locality_example(tmp_path):
    (tmp_path / "case.toml").write_text(block("docs/locality.md", "toml"))
    assert facts(called("locality", "case.toml", "--json"))["decay_rate"] == pytest.approx(1.25**0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
