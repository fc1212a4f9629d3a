"""PARO's factored residue gives the iterates of the dense one."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse import coo_array

import mpiparo
from mpiparo import Paro
from tests.api.common import assert_same_run, gaussian, planted

STEPS = {"max_iter": 25, "tol": 0}


def both(data, rank, settings, **keywords):
    methods = (Paro(period=3, residue=form, **settings) for form in ("factored", "dense"))
    return [mpiparo.decompose(data, rank, method=m, **STEPS | keywords) for m in methods]


@pytest.mark.parametrize(
    ("settings", "keywords"),
    [
        *(({"schedule": name}, {}) for name in ("adaptive", "regular", "fixed")),
        *(({"rank1": name}, {"max_iter": 6}) for name in ("roro", "r1lm")),
        ({"step": "overlap"}, {}),
        ({"step": "overlap"}, {"nonneg": True, "ridge": 0.01}),
        ({}, {"starts": 3, "constraints": {1: "smooth"}}),
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", [(7, 6, 5), (3, 5, 4, 3)], ids=str)
def test_the_same_iterates(shape, settings, keywords):
    factored, dense = both(planted(shape, 5, 0.1, nonneg=True), 4, settings, **keywords)
    assert (factored.options["residue"], dense.options["residue"]) == ("factored", "dense")
    assert_same_run(factored, dense)


def test_an_exact_fit_is_measured_to_the_last_digits():
    found = mpiparo.decompose(planted((7, 6, 5), 2), 2, method=Paro(residue="factored"), init="svd")
    assert found.relative_error < 1e-13


def test_sparse_data_among_zeros():
    data = gaussian((9, 8, 7)) * (gaussian((9, 8, 7), 1) > 0.8)
    listed = mpiparo.decompose(coo_array(data), 3, method="paro", storage="sparse", **STEPS)
    assert listed.options["residue"] == "factored"
    assert_same_run(listed, mpiparo.decompose(data, 3, method="paro", **STEPS))


def test_auto_keeps_the_dense_residue_where_it_fits(caplog):
    data, options = gaussian((130, 120, 110)), {"method": "paro", "max_iter": 2}
    with caplog.at_level("INFO", "mpiparo"):
        assert mpiparo.decompose(data, 2, **options).options["residue"] == "dense"
        tracemalloc.start()
        try:
            found = mpiparo.decompose(data, 2, memory=2.7 * data.nbytes, **options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert found.options["residue"] == "factored"
    assert "is factored: a dense one would not fit" in caplog.text
    assert peak < data.nbytes / 2


def test_gaps_that_show_only_in_the_values_are_refused():
    data = np.where(gaussian((4, 5, 6)) > 1, np.nan, 1.0)
    with pytest.raises(mpiparo.InputError, match="factored does not support missing entries"):
        mpiparo.decompose(data, 2, method=Paro(residue="factored"))
