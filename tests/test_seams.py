"""Places and distances on grids that close on themselves."""

import numpy as np
import pytest
from support import dense
from support.cases import assert_same, changed

from dkf_mpi import run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.case.selections import read_selection
from dkf_mpi.parallel.team import Team

CELLS = 12


def ring(**observations):
    return {
        "model": {"kind": "grid", "shape": [CELLS], "boundary": "periodic"},
        "process_noise": {"variance": 0.5},
        "initial": {"variance": 1.0},
        "observations": {"variance": 0.7, "kernel": "exponential", "length": 2.0} | observations,
    }


def loaded(case):
    return load_case(Document.read(case), Team())


def hat_rows(x):
    away = np.abs((x[:, None] - np.arange(CELLS) + CELLS / 2) % CELLS - CELLS / 2)
    return np.maximum(1 - away, 0)


def chords(x, period):
    return period / np.pi * np.abs(np.sin(np.pi * np.subtract.outer(x, x) / period))


@pytest.mark.parametrize("method", ["exact", "banded", "tiled"])
@pytest.mark.parametrize("wrap", [False, True])
def test_correlated_stations_at_the_seam_match_the_dense_filter(ranks, method, wrap):
    x = np.array([11.5, 5.5, 0.25, -0.25, 10.0])
    y = np.random.default_rng(0).normal(size=(3, len(x)))
    R = 0.7 * np.exp(-(chords(x, CELLS) if wrap else np.abs(np.subtract.outer(x, x))) / 2)
    unit = np.eye(CELLS)
    expected = dense.kalman(unit, 0.5 * unit, hat_rows(x), R, np.zeros(CELLS), unit, y)
    widths = {"banded": {"bandwidth": CELLS}, "tiled": {"tile": CELLS}}.get(method, {})
    result = ranks(2, run, ring(stations=x[:, None], values=y, wrap=wrap) | {"filter": {"method": method} | widths})
    assert_same(result, expected, 1e-9)
    np.testing.assert_allclose(result.dataset("sensors/place").ravel(), x)


def test_turning_a_torus_changes_no_sensors_noise():
    spacing, origin, shape = np.array([0.5, 30.0]), np.array([-2.0, 100.0]), np.array([6, 5])
    cells = np.random.default_rng(1).uniform(0, shape, (12, 2))
    distance = np.hypot(*(chords(cells[:, a] * spacing[a], shape[a] * spacing[a]) for a in range(2)))
    model = {"kind": "grid", "shape": [6, 5], "spacing": [0.5, 30.0], "origin": [-2.0, 100.0], "boundary": "periodic"}
    for turn in ([0, 0], [2.3, 1.6], [-7.5, 4.5]):
        case = ring(stations=origin + (cells + turn) * spacing, wrap=True, length=20.0) | {"model": model}
        R = loaded(case).system.model.R.block(np.arange(12), np.arange(12))
        np.testing.assert_allclose(R, 0.7 * np.exp(-distance / 20), 1e-12)


@pytest.mark.parametrize(
    ("cells", "centre"),
    [([11, 0, 1], 0), ([10, 11, 0], 11), (range(1, 10), 5), ([8, 9, 10, 11, 0, 1, 2, 3], 11.5), (range(12), 5.5)],
)
def test_a_wide_sensor_stands_in_the_middle_of_what_it_reads(cells, centre):
    H = np.isin(np.arange(CELLS), cells)[None] * 1.0
    assert run(ring(H=H, values=[0.0], wrap=False)).dataset("sensors/place").item() == pytest.approx(centre)


def test_a_sensors_kernel_that_stops_at_the_seam_warns(caplog):
    loaded(ring(stations=[[0.0], [11.0]], wrap=False))
    assert not caplog.text
    loaded(ring(stations=[[0.0], [11.0]]))
    assert "observations.wrap" in caplog.text


def test_a_lorenz_annulus_wraps_along_its_rings_only():
    case = ring(H=np.eye(18)[[0, 5, 12]], wrap=True) | {"model": {"kind": "lorenz96", "shape": [3, 6]}}
    R = loaded(case).system.model.R.block(np.arange(3), np.arange(3))
    np.testing.assert_allclose(R[0], 0.7 * np.exp(-np.array([0, 6 / np.pi * np.sin(np.pi / 6), 2]) / 2))


def test_agents_at_the_seam_find_their_neighbours(caplog):
    case = ring(stations=[[0.5], [3.0], [6.0], [9.0], [11.5]], kernel=None, length=None)

    def neighbours_of_last(**keys):
        links = loaded(changed(case, filter__network={"kind": "radius", "radius": 3.0} | keys)).agents.links
        return links[[4]].indices.tolist()

    assert neighbours_of_last(wrap=True) == [0, 3] and neighbours_of_last(wrap=False) == [3] and not caplog.text
    assert neighbours_of_last() == [3] and "filter.network.wrap" in caplog.text


def test_a_region_may_cross_the_seam():
    case = loaded(ring(stations=[[0.0]], wrap=True))
    chosen = read_selection(case.sources, "region", {"region": [10, 1]}, CELLS, case.system.geometry)
    assert chosen.tolist() == [0, 1, 10, 11]
