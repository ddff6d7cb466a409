import tomllib
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from support.cases import changed, field
from support.commands import assert_refused, called, facts, launched, write_case

from dkf_mpi import run

FREE = "model.F.0.0,process_noise.variance,observations.variance"


class Noisy(sm.tsa.statespace.MLEModel):
    """An autoregression that is seen through noise."""

    start_params = np.array([0.5, 1.0, 1.0])

    def __init__(self, y):
        super().__init__(y, k_states=1, initialization="known", initial_state=[0], initial_state_cov=[[2.0]])
        self["design"] = self["selection"] = np.ones((1, 1))

    def update(self, params, **options):
        self["transition", 0, 0], self["state_cov", 0, 0], self["obs_cov", 0, 0] = super().update(params, **options)


def small_case(folder, noise=0.6, steps=100, spoil=None):
    rng, x = np.random.default_rng(2), np.zeros(steps)
    for step in range(1, steps):
        x[step] = 0.85 * x[step - 1] + 0.7 * rng.normal()
    y = x + noise * rng.normal(size=steps) if noise else np.convolve(x, [0.5, 0.5], "same")
    y[20:25] = np.nan
    y[[40, 90][: 2 * (spoil is not None)]] = spoil or 0
    (folder / "data").mkdir(exist_ok=True)
    np.save(folder / "data/y.npy", y)
    case = {
        "model": {"F": [[0.5]]},
        "process_noise": {"variance": 1.0},
        "initial": {"variance": 2.0},
        "observations": {"H": [[1.0]], "values": "data/y.npy", "variance": 1.0},
    }
    path = write_case(folder / "case.toml", case)
    path.write_text("# my note\n" + path.read_text())
    return path, y


@pytest.mark.slow
def test_agrees_with_statsmodels_and_writes_the_case(tmp_path):
    path, y = small_case(tmp_path)
    done = called("fit", path, "--free", FREE, "--json")
    fitted, expected = facts(done), Noisy(y).fit(method="nm", maxiter=2000, xtol=1e-7, cov_type="approx", disp=False)
    assert fitted["converged"] and not fitted["at_bounds"] and "evaluation 2: log-likelihood" in done.stderr
    assert fitted["loglikelihood"] == pytest.approx(expected.llf, abs=1e-3)
    np.testing.assert_allclose(list(fitted["parameters"].values()), expected.params, rtol=5e-3)
    np.testing.assert_allclose(list(fitted["standard_errors"].values()), expected.bse, rtol=0.02)
    assert Path(fitted["case"]).read_text().startswith("# my note") and fitted["case"] == "results/case-fit/fitted.toml"
    assert run(fitted["case"]).loglikelihood.sum() == pytest.approx(fitted["loglikelihood"], abs=1e-9)
    assert_refused(called("fit", path, "--free", FREE, "-o", "results/case-fit"), 2, "--overwrite")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "keys", "count"),
    [
        ([150], {"method": "exact"}, 0),
        ([120], {"bandwidth": 10}, 2),
        ([12, 12], {"tile": 36, "patch": 72, "collar": 3, "halo": 8}, 2),
    ],
    ids=["exact", "banded", "tiled"],
)
def test_recovers_a_twins_parameters(tmp_path, shape, keys, count):
    truth = {"process_noise.variance": 0.1, "process_noise.length": 2.0, "observations.variance": 0.04}
    case = changed(field(shape, length=2.0, fraction=0.5, steps=20), filter=keys)
    facts(called("simulate", write_case(tmp_path / "twin.toml", case), "-o", "drawn", "--json"))
    observations = {"H": "drawn/H.mtx", "values": "drawn/y.csv", "variance": 0.2}
    start = changed(case, twin=None, observations=observations, process_noise__variance=0.02, process_noise__length=4.0)
    arguments = "fit", write_case(tmp_path / "case.toml", start), "--free", ",".join(truth), "--json", "-o", "new.toml"
    fitted = facts(launched(count, *arguments) if count else called(*arguments))
    assert fitted["converged"] and tomllib.loads(Path("new.toml").read_text())["observations"]["H"] == "drawn/H.mtx"
    for key, value in truth.items():
        error = fitted["standard_errors"][key]
        assert abs(fitted["parameters"][key] - value) < 2.5 * error and error < 0.2 * value


@pytest.mark.slow
def test_the_fitted_case_still_finds_the_files_of_other_subcommands(tmp_path):
    path = small_case(tmp_path, steps=30)[0]
    (tmp_path / "region.csv").write_text("0\n")
    path.write_text(path.read_text() + '[targeting]\nverification = "region.csv"\nvariance = 1.0\ntimes = [0, 1]\n')
    fitted = facts(called("fit", path, "--free", "process_noise.variance", "--json"))["case"]
    assert "0 at time 1" in called("target", fitted).stdout


@pytest.mark.slow
def test_a_twins_values_are_drawn_once(tmp_path):
    path = write_case(tmp_path / "twin.toml", field([100], length=1.0, fraction=0.5, steps=30))
    fitted = facts(called("fit", path, "--free", "Model.Diffusion", "--json"))
    assert abs(fitted["parameters"]["model.diffusion"] - 0.3) < 2.5 * fitted["standard_errors"]["model.diffusion"] < 0.2


@pytest.mark.slow
def test_the_gate_keeps_outliers_out_of_a_fit(tmp_path):
    found = [
        facts(
            called(
                "fit",
                small_case(tmp_path, spoil=spoil)[0],
                "--free",
                "process_noise.variance",
                "--json",
                "--set=observations.gate=4",
            )
        )
        for spoil in (5000.0, 7.0, np.nan)
    ]
    assert found[0]["parameters"] == pytest.approx(found[2]["parameters"], rel=0.02) == found[1]["parameters"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "options", "fact", "expected", "words"),
    [
        (0, ["--steps", "30"], "at_bounds", ["observations.variance"], "observations.variance ends at a bound"),
        (0.6, ["--bounds", "model.F.0.0=:0.6", "--steps", "70"], "at_bounds", ["model.F.0.0"], "(0.6)"),
        (0.6, ["--max-evaluations", "3"], "converged", False, "has not converged"),
        (
            0.6,
            ["--free", "observations.H.0.0", "--set=initial.variance=0", "--steps", "20"],
            "undetermined",
            ["process_noise.variance", "observations.H.0.0"],
            "do not determine",
        ),
    ],
)
def test_says_when_a_fit_is_doubtful(tmp_path, noise, options, fact, expected, words):
    done = called("fit", small_case(tmp_path, noise)[0], "--free", FREE, "--json", *options)
    assert facts(done)[fact] == expected and words in done.stderr
    assert all(facts(done)["standard_errors"][key] is None for key in expected or ())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--free", "process_noise.varience"], ["Did you mean variance?"]),
        (["--free", "process_noise.length"], ["no value to start from"]),
        (["--free", "observations.values"], ["not one number"]),
        (["--free", "filter.bandwidth"], ["not part of the model"]),
        (["--free", "initial.variance,initial.variance"], ["twice"]),
        (["--free", "initial.variance", "--bounds", "initial.variance=5:6"], ["starts at 2"]),
        (["--free", "initial.variance", "--bounds", "initial.variance"], ["KEY=LOW:HIGH"]),
        (["--free", "initial.variance", "--set=filter.method=ensemble"], ['"exact", "banded" or "tiled"']),
    ],
)
def test_bad_input(tmp_path, options, words):
    assert_refused(called("fit", small_case(tmp_path)[0], *options), 2, *words)


@pytest.mark.slow
def test_says_when_the_data_contradict_the_model(tmp_path):
    case = small_case(tmp_path, noise=0.1)[0]
    done = called("fit", case, "--free", "process_noise.variance", "--json", "--set=model.F=[[0.0]]")
    assert "two steps in a row" in facts(done)["contradictions"][0] and "the data contradict" in done.stderr
