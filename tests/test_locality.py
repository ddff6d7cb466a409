"""The theory for spatially invariant plants, against the paper's closed forms."""

import json
from argparse import Namespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import circulant
from scipy.special import gamma
from support.cases import INPUTS, field
from support.commands import assert_refused, called, facts, write_case

from dkf_mpi import InputError, run
from dkf_mpi.analysis.locality.plant import Plant
from dkf_mpi.analysis.locality.study import read_section
from dkf_mpi.analysis.locality.theory import Theory
from dkf_mpi.case.document import Document
from dkf_mpi.cli.locality import execute
from dkf_mpi.parallel.team import Team

sizes = st.floats(-3, 3).map(lambda power: 10**power)


def theory(**keys):
    return Theory(Plant.of(read_section(Document.read({"locality": keys}))))


@given(n=st.integers(1, 5), a=sizes, w=sizes, v=sizes)
def test_equation_12(n, a, w, v):
    found = theory(plant="even-order", order=2 * n, diffusion=a, process_variance=w**2, measurement_variance=v**2)
    assert found.decay_rate == pytest.approx(np.sin(np.pi / (4 * n)) * (w / a / v) ** (1 / (2 * n)), rel=1e-6)


@pytest.mark.slow
@given(kappa=sizes, w=sizes, v=sizes)
def test_equations_20_and_23(kappa, w, v):
    found = theory(plant="diffusion", diffusion=kappa, process_variance=w**2, measurement_variance=v**2)
    assert found.error_variance == pytest.approx(
        gamma(0.25) ** 2 / (6 * np.pi**1.5) * np.sqrt(w**3 * v / kappa), rel=1e-6
    )
    assert found.information_length == pytest.approx(np.sqrt(2 * kappa * v / w))


@pytest.mark.parametrize("ratio", [0, 0.01, 0.5, 0.9, 1 - 1e-6, 1 + 1e-6, 1.1, 2, 30])
def test_equations_27_and_29(ratio):
    found = theory(
        dynamics=[0, 0, -1], process_spectrum={"numerator": [4]}, measurement_spectrum={"denominator": [1, 0, ratio**2]}
    )
    expected = np.sqrt(1 + ratio**2) if ratio < 1 else np.sqrt(2 / (ratio**2 + np.sqrt(ratio**4 - 1)))
    assert found.decay_rate == pytest.approx(expected, rel=1e-6) and found.matching_constant is None
    assert found.dirac == pytest.approx(2 * ratio**2)


@given(ratio=st.floats(0.2, 20))
def test_equation_37(ratio):
    found, k = theory(plant="swift-hohenberg", process_variance=4, pattern_length=ratio), ratio**-2
    outer, inner = (np.sqrt((s - k + np.hypot(s - k, 1)) / 2) for s in (1, -1))
    assert (found.decay_rate, found.branch_points.real.max()) == pytest.approx((inner, outer), rel=1e-6)


@given(kappa=sizes, w=sizes, v=sizes)
def test_complete_decentralisation_at_the_matching_condition(kappa, w, v):
    keys = {"plant": "diffusion", "diffusion": kappa, "process_variance": w**2, "measurement_variance": v**2}
    matched = theory(**keys, correlation_length=np.sqrt(2 * kappa * v / w))
    assert matched.matching_constant == pytest.approx(w / v) and matched.decay_rate is None
    assert theory(**keys, correlation_length=np.sqrt(2 * kappa * v / w) * (1 + 1e-8)).matching_constant is None


def test_double_roots_are_no_branch_points_and_poles_limit_the_decay():
    # For a = −λ⁴ and this r, the radicand a² + 1/r is (λ² + 0.01)² (λ⁴ + 4).
    radicand = np.polynomial.Polynomial([0.01, 0, 1]) ** 2 * np.polynomial.Polynomial([4, 0, 0, 0, 1])
    assert theory(
        dynamics=[0, 0, 0, 0, -1], measurement_spectrum={"denominator": radicand.coef[:7].tolist()}
    ).decay_rate == pytest.approx(1)
    smooth = theory(dynamics=[0, 0, -1], process_spectrum={"denominator": [1, 0, 200, 0, 1e4]})
    assert smooth.decay_rate == pytest.approx(0.1)


def test_kernel_and_cut_off_equal_quadrature():
    found = theory(plant="diffusion", process_variance=4, correlation_length=0.5)
    x, kernel = found.kernel

    def smooth_part(frequency):
        return float(found.gain(frequency)) - 0.5

    for distance in (0.3, 1, 3):
        expected = quad(smooth_part, 0, np.inf, weight="cos", wvar=distance)[0] / np.pi
        assert np.interp(distance, x, kernel) == pytest.approx(expected, abs=1e-6)
    local = quad(lambda f: (4 + 0.25 / (1 + 0.25 * f * f)) / (2 * (0.5 + f * f)), 0, np.inf)[0] / np.pi
    assert found.cut_off(0)["error_variance"] == pytest.approx(local, rel=1e-6)
    assert (
        found.cut_off(0.5)["excess"]
        > found.cut_off(2)["excess"]
        > found.cut_off(20)["excess"]
        == pytest.approx(0, abs=1e-12)
    )


def test_too_short_a_gain_cannot_hold_an_unstable_plant():
    found = theory(dynamics=[1, 0, -1])
    assert not found.cut_off(0.1)["stable"] and found.cut_off(5)["stable"]


def test_the_exact_filters_steady_gain_decays_at_the_predicted_rate():
    """On a ring each wave has a Riccati equation of its own. The filter starts at their solution, and must stay."""
    h, dt, n = 0.1, 0.002, 240
    q, r = 4 * dt / h, 1 / (h * dt)
    f = 1 + dt * (2 * np.cos(2 * np.pi * np.arange(n) / n) - 2) / h**2
    half = (q - r * (1 - f**2)) / 2
    steady = circulant(np.fft.ifft(half + np.sqrt(half**2 + q * r)).real)
    case = field([n], spacing=h, dt=dt, diffusion=1.0, decay=0.0, boundary="periodic", steps=4, dropout=0)
    case |= {"process_noise": {"variance": q}, "initial": {"matrix": (steady + steady.T) / 2}}
    case["observations"] = {"H": np.eye(n), "variance": r}
    first, last = (run(case, steps=steps).covariance().toarray()[0] for steps in (1, 4))
    np.testing.assert_allclose(last, first, rtol=0, atol=1e-11)
    gain = last * dt
    x, predicted = np.arange(n // 2) * h, theory(plant="diffusion", process_variance=4)
    np.testing.assert_allclose(gain[5:80] / dt, np.interp(x, *predicted.kernel)[5:80], atol=5e-3)
    size = np.abs(gain[: n // 2]) * x**1.5  # a square-root branch point leaves this power beside the exponential
    peaks = [i for i in range(20, n // 2 - 1) if size[i - 1] < size[i] > size[i + 1]][:3]
    assert -np.polyfit(x[peaks], np.log(size[peaks]), 1)[0] == pytest.approx(predicted.decay_rate, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published"), [("diffusion", [1.1180340, 0.5040172]), ("swift-hohenberg", [0.2225079, 0.4187965])]
)
def test_examples_sweep_and_plot(tmp_path, name, published):
    arguments = "locality", INPUTS / f"locality/{name}.toml", "--set=locality.sweep.start=0.5"
    arguments += "--set=locality.sweep.stop=2", "--set=locality.sweep.count=2"
    if name == "diffusion":
        assert "cut off at 0.5" in called(*arguments, "-o", "out").stdout
        assert (tmp_path / "out/locality.png").stat().st_size > 20_000
        found = json.loads((tmp_path / "out/locality.json").read_text())
    else:
        found = facts(called(*arguments, "--json"))
    assert [point["decay_rate"] for point in found["sweep"]["points"]] == pytest.approx(published, abs=1e-7)


def analysed(case, comm):
    return execute(Team(comm), Namespace(case=case, set=[], output=None))


@pytest.mark.slow
def test_a_plant_on_two_ranks(ranks, tmp_path):
    case = write_case(tmp_path / "case.toml", {"locality": {"dynamics": [0, 0, -2]}})
    assert [found["decay_rate"] for found in ranks.each(2, analysed, case)] == pytest.approx([0.5, 0.5])


def test_a_coefficient_can_be_swept(tmp_path):
    (tmp_path / "case.toml").write_text(
        '[locality]\ndynamics = [0, 0, -1]\nsweep = {key = "dynamics.2", values = [-2, -8]}'
    )
    assert [
        p["decay_rate"] for p in facts(called("locality", "case.toml", "--json"))["sweep"]["points"]
    ] == pytest.approx([0.5, 0.25])
    assert_refused(
        called("locality", "case.toml", "--set", "locality.sweep.values=[1]"), 2, "dynamics.2 = 1", "well posed"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"process_spectrum": {"numerator": [-1]}}, "negative"),
        ({"process_spectrum": {"numerator": [1, 0, -3, 0, 1], "denominator": [1, 0, 0, 0, 1]}}, "negative"),
        ({"measurement_spectrum": {"denominator": [1, 0, -4]}}, "real pole, at the frequency 0.5"),
        ({"measurement_spectrum": {"numerator": [0, 0, 1]}}, "vanishes"),
        ({"dynamics": [0, 0, 1]}, "not well posed"),
        ({"dynamics": [0, -1]}, "odd powers"),
        ({"dynamics": [-1]}, "variance is infinite"),
        ({"order": 4}, "order does not go with dynamics"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        theory(**{"dynamics": [0, 0, -1]} | keys)
