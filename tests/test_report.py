import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait
from support.cases import INPUTS, ROOT, as_case, changed, field, random_system
from support.commands import assert_refused, called, facts, write_case

from dkf_mpi import open_result, run
from dkf_mpi.report.canvas import canvas_of

HOSTILE = [
    "<script>document.title=1</script>",
    "</td><img src=x onerror=alert(1)>",
    "=SUM(A1)",
    r"$\frac{$ {{ 7 * 7 }}",
]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (program and driver):
        (pytest.fail if os.environ.get("DKF_REQUIRE_BROWSER") else pytest.skip)("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    quiet = "gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"
    for flag in (
        "headless",
        "no-first-run",
        *(f"disable-{what}" for what in quiet),
        *["no-sandbox"] * (not os.geteuid()),
    ):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('profile')}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.set_network_conditions(offline=True, latency=0, throughput=0)
        yield chrome


def opened(browser, folder):
    """The report's headings, after it has been copied elsewhere and loaded without a fault."""
    page = Path(shutil.copy(facts(called("report", folder, "--json"))["report"], "copied.html")).absolute()
    browser.get(page.as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 500)")
    assert not re.search(r'(src|href)="(?!data:)', page.read_text())
    return [heading.text for heading in browser.find_elements(By.TAG_NAME, "h2")]


MESH = {"kind": "fem", "mesh": {"rectangle": [[0, 3], [0, 1]], "cells": [9, 4]}, "diffusion": 0.1}
WAVE = {"kind": "fem", "equation": "wave", "mesh": {"interval": [0, 1], "cells": 8}, "dt": 0.1}
POINTS = np.random.default_rng(0).random((20, 3))
CASES = {
    "exact": as_case(random_system(1, 3, steps=2)),
    "banded": changed(field([60], steps=2), filter={"bandwidth": 12}),
    "tiled": changed(field([12, 9], steps=2, mask=np.tri(12, 9, 4)), filter={"tile": 16, "patch": 32, "halo": 9}),
    "reduced": changed(field([1], steps=2), model=MESH | {"refine": 1}, filter={"method": "reduced"}),
    "consensus": changed(field([8], fraction=0.5, steps=2), filter={"network": {"kind": "ring"}}),
    "ensemble": changed(field([4, 5, 6], steps=2), filter={"members": 10}),
    "wave": changed(field([1], steps=2, fraction=0.3), model=WAVE),
    "points": changed(as_case(random_system(1, 20, steps=2)), model__coordinates=POINTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_method_and_shape(browser, ranks, tmp_path, name):
    result = ranks(2, run, CASES[name], tmp_path / "out")
    headings = opened(browser, "out")
    assert headings == [
        *("The estimate and its uncertainty", "Sensors and subsystems", "Innovations and calibration"),
        *["Twin scores"] * (result.truth is not None),
        *("Time by phase", "The case"),
    ]
    text = browser.find_element(By.TAG_NAME, "body").text
    assert f"Method {result.method}" in text and f"{result.loglikelihood.sum():.3f}" in text


@pytest.mark.slow
def test_the_smoother_the_forecast_the_summaries_and_named_fields(browser):
    output = {"smooth": True, "forecast": 2, "samples": 2, "summaries": {name: {} for name in HOSTILE}}
    case = field([5, 4], fraction=0.5, steps=2, fields=["h", "u"], units=["m", HOSTILE[0]])
    run(changed(case, output=output, validation={"fraction": 0.3}), "out")
    assert opened(browser, "out")[1:3] == ["Forecast", "Summaries"]
    text = browser.find_element(By.TAG_NAME, "body").text
    assert "h (m), given all rows" in text and f"u ({HOSTILE[0]}), filtered" in text and "smoother" in text


@pytest.mark.slow
def test_the_slider_of_an_unfinished_run_with_validation(browser):
    summary = facts(called("run", INPUTS / "weather.toml", "-o", "out", "--steps", 4, "--json"))
    assert "Validation" in opened(browser, "out") and "4 steps" in browser.find_element(By.ID, "unfinished").text
    assert f"{summary['validation']['crps']:.5g}" in browser.page_source

    def shown():
        return browser.execute_script(
            "return [...document.querySelectorAll('figure:not([hidden])')].map(f => f.innerText.trim())"
        )

    assert shown() == ["step 3, time 2021-01-04"]
    browser.find_element(By.ID, "slider").send_keys(Keys.HOME, Keys.RIGHT)
    assert shown() == ["step 1, time 2021-01-02"]
    browser.find_element(By.ID, "play").click()
    WebDriverWait(browser, 20, 0.05).until(lambda _: shown() == ["step 0, time 2021-01-01"])


@pytest.mark.slow
def test_the_users_text_stays_text(browser, tmp_path):
    quoted = [f'"{name}"' for name in HOSTILE]
    (tmp_path / "stations.csv").write_text("id,x\n" + "".join(f"{name},{at}\n" for at, name in enumerate(quoted)))
    (tmp_path / "<b>y.csv").write_text(f"time,{','.join(quoted)}\n<i>dawn</i>,1,2,3,4\n<i>dusk</i>,2,1,2,3\n")
    observations = {"stations": "stations.csv", "values": "<b>y.csv", "variance": 1.0}
    case = changed(field([4]), twin=None, observations=observations)
    run(case, "<u>out")
    opened(browser, "<u>out")
    assert browser.title == "<u>out: dkf-mpi report" and not browser.find_elements(By.CSS_SELECTOR, "b, i, u")
    assert {cell.text for cell in browser.find_elements(By.CSS_SELECTOR, "#sensors td:first-child")} == set(HOSTILE)
    facts(called("simulate", write_case(tmp_path / "case.toml", case), "-o", "drawn", "--json"))
    assert '"\'=SUM(A1)"' in (tmp_path / "drawn/y.csv").read_text()
    assert run(changed(case, observations__values="drawn/y.csv")).summary["observed"] == 8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "banded", "tiled"])
def test_a_result_of_the_first_release(browser, method):
    shutil.copytree(ROOT / "tests/fixtures/format-1" / method, "out")
    assert "The estimate and its uncertainty" in opened(browser, "out")


def test_a_run_that_was_killed_before_its_first_checkpoint(browser):
    with h5py.File(run(CASES["banded"], "out").path, "r+") as file:
        file.attrs.update(steps_done=0, complete=0)
    Path("out/run.json").unlink()
    assert opened(browser, "out") == ["Time by phase", "The case"]
    assert_refused(called("report", "absent"), 2, "no such result")


def test_pixels_lie_where_their_states_do():
    mask = np.random.default_rng(0).random((7, 5)) < 0.7
    run(field([7, 5], steps=1, mask=mask * 1, origin=[10, -2], spacing=[2, 1]), "out")
    canvas = canvas_of(open_result("out"))
    np.testing.assert_array_equal(canvas.image >= 0, mask)
    np.testing.assert_array_equal(canvas.places[canvas.image[mask]], np.argwhere(mask) * [2, 1] + [10, -2])
    assert canvas.extent == (9, 23, -2.5, 2.5)


@pytest.mark.slow
def test_a_million_noisy_states_take_under_ten_megabytes():
    white = {"variance": 1.0}
    case = changed(field([1000, 1000], steps=3, fraction=0.001), process_noise=white, initial=white)
    run(changed(case, filter={"members": 2}, output={"covariance": False}), "out")
    size = facts(called("report", "out", "--json"))["bytes"]
    frames = re.findall(r'class="frame".*', Path("out/report.html").read_text())
    assert len(frames) == 3 and size + 21 * max(map(len, frames)) < 10**7  # a page has at most 24
