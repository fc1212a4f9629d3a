"""A study from the command line."""

import numpy as np

import mpiparo
from tests.api.common import planted


def test_prepare_validate_and_project(run, facts, tmp_path):
    data = planted((12, 8, 7), 2, 0.002)
    np.save("data.npy", data)
    options = "data.npy --rank 2 --center 0 --scale 1 --exclude 3,5 --exclude 2=#0"
    assert facts(f"decompose {options} -o fit.h5")["shape"] == [10, 8, 6]
    assert facts(f"validate {options} --splits 1 -o halves.png")["passed"]
    np.save("new.npy", data[:2, :, 1:])
    told, result = facts("project fit.h5 new.npy -o scores.csv"), mpiparo.load("fit.h5")
    np.testing.assert_allclose(told["scores"], (result.weights * result.factors[0])[:2], atol=1e-2)
    assert run("project fit.h5 new.npy -o new.npy --force").code == 2
    assert {"halves.png", "scores.csv"} <= {p.name for p in tmp_path.iterdir()}


def test_outliers_are_counted_or_kept(facts, data):
    data[1, 2, 3] = 1e4
    np.save("spiked.npy", data)
    assert facts("decompose spiked.npy --rank 2 --loss huber")["set_aside"] == 1
    assert facts("decompose spiked.npy --rank 2 --loss huber --keep-outliers")["set_aside"] is None
