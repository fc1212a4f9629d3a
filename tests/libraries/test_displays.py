"""Results in a real Jupyter kernel, and the report in a real browser."""

import os
import shutil

import numpy as np
import pytest

import mpiparo
from mpiparo import Axis, LabelledTensor
from tests.findings.cases import HOSTILE, study

pytestmark = pytest.mark.manual


def test_a_fresh_kernel(installed, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    cells = [
        "import mpiparo\ndata = mpiparo.problems.random((30, 20, 10), rank=2, snr=9).tensor()",
        "result = mpiparo.decompose(data, 2)",
        "result.plot()",
        "result",
        "mpiparo.scan(data, [1, 2], starts=1)",
        "_ = mpiparo.decompose(data, 9, method='als', tol=0, max_iter=10**9, time_limit=2.5)",
    ]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    client, shown = NotebookClient(book, timeout=100), []
    handle = client.process_message
    monkeypatch.setenv("PATH", installed["PATH"])
    monkeypatch.setattr(
        client, "process_message", lambda m, *rest: shown.append(m) or handle(m, *rest)
    )
    client.execute()
    _, quick, plot, result, scan, slow = (cell.outputs for cell in book.cells)
    assert not quick
    assert "image/png" in plot[-1].data
    assert "relative error" in result[0].data["text/html"]
    assert "Suggested rank: 2" in scan[-1].data["text/html"]
    assert sum("<progress" in str(message["content"]) for message in shown) > 1
    assert [output.data["text/html"] for output in slow] == [""]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-background-networking disable-component-update"
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={tmp_path_factory.mktemp('profile')}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("reports"), study()[0]
    scan = mpiparo.scan(data, [1, 2, 3], nonneg=True)
    fit = scan.results[2]
    fit.report(
        folder / "study.html", data=data, scan=scan, validation=mpiparo.split_half(data, fit)
    )
    names = np.array([*HOSTILE, "x" * 150, *(f"user {k}" for k in range(99_996))], object)
    values = mpiparo.problems.random((100_000, 4, 3), rank=2, snr=30).tensor()
    values[:4] *= 30
    long = mpiparo.decompose(LabelledTensor(values, (Axis("user", names), Axis(), Axis())), 2)
    long.report(folder / "long.html")
    return folder


@pytest.mark.parametrize("width", [360, 1280])
@pytest.mark.parametrize("name", ["study", "long"])
def test_a_report_in_a_browser(browser, reports, name, width):
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.get((path := reports / f"{name}.html").as_uri())
    ask = browser.execute_script
    assert ask("return document.documentElement.scrollWidth") <= width
    assert (
        ask("return document.scripts.length + performance.getEntriesByType('resource').length") == 0
    )
    assert (
        ask("return [...document.images].map(image => image.naturalWidth > 0)").count(True)
        == ask("return document.images.length")
        > 0
    )
    assert all(label in ask("return document.body.innerText") for label in HOSTILE)
    assert ask("return document.querySelector('.verdict').getBoundingClientRect().top") < 300
    assert path.stat().st_size < 500_000
