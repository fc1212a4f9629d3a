"""Starts and fixed factors, for data that is cut, centred or scaled."""

import numpy as np
import pandas as pd
import pytest

from mpiparo import Fixed, InputError, Sparse, decompose
from tests.together.cases import counts, exact, named, noisy, positive

FACTORS = positive((10, 14, 12), 3)
FACTORS[1] *= np.geomspace(1, 100, 14)[:, None]
STEPS = [
    {},
    {"scale": [1]},
    {"center": [1]},
    {"center": [0, 1], "scale": [1, 2], "exclude": {0: [3], 1: [2, 5]}},
]


@pytest.mark.parametrize("steps", STEPS, ids=str)
def test_fixed_columns_in_the_datas_units(steps):
    y = exact(FACTORS)
    stated = decompose(y, 3, constraints={1: Fixed(FACTORS[1], units="data")}, **steps)
    assert (stated.relative_error < 1e-4, stated.warnings) == (True, ())
    for units in None, "preprocessed":
        found = decompose(y, 3, constraints={1: Fixed(stated.factors[1], units=units)}, **steps)
        assert found.relative_error < 1e-4
        assert any("units='data'" in w for w in found.warnings) == (bool(steps) and units is None)


@pytest.mark.parametrize("before", [*STEPS[:2], {"exclude": {1: [7]}}], ids=str)
@pytest.mark.parametrize("after", STEPS, ids=str)
def test_a_result_is_a_start_under_other_preprocessing(before, after):
    start = decompose(exact(FACTORS), 3, **before)
    found = decompose(exact(FACTORS), 3, init=start, max_iter=0, **after)
    assert found.relative_error < (0.7 if "exclude" in before else 1e-9)
    assert decompose(exact(FACTORS), 3, init=start, **after).relative_error < 1e-8


@pytest.mark.parametrize("steps", STEPS[1:], ids=str)
def test_a_bare_start_may_be_in_either_units(steps):
    fitted = decompose(exact(FACTORS), 3, **steps)
    for start in FACTORS, (fitted.weights, fitted.factors):
        assert decompose(exact(FACTORS), 3, init=start, max_iter=0, **steps).relative_error < 1e-9


def test_a_start_follows_the_labels():
    y = named(noisy(), b=list("pqrstuvw"))
    start = decompose(y, 2)
    found = decompose(y[:, ::-1].transpose(*"cab"), 2, init=start, max_iter=0)
    assert found.relative_error == pytest.approx(start.relative_error)


def test_labelled_fixed_rows_are_cut_and_still_checked():
    y = named(exact(FACTORS), b=300.0 + np.arange(14))
    known, cut = pd.DataFrame(FACTORS[1], index=y.b.values), {"exclude": {"b": ["302"]}}
    assert decompose(y, 3, constraints={"b": Fixed(known)}, **cut).relative_error < 1e-4
    with pytest.raises(InputError, match="differ in the labels"):
        decompose(y, 3, constraints={"b": Fixed(known[::-1])}, **cut)
    with pytest.raises(InputError, match="centring removes"):
        decompose(y, 3, constraints={"b": Fixed(np.ones(14), units="data")}, center="b")


@pytest.mark.parametrize(
    "rules", ["fixed:a,b.npy,nonneg,units:data", "units:data,nonneg,fixed:a,b.npy"]
)
def test_constraints_come_in_any_order(rules, facts):
    np.save("a,b.npy", np.arange(1.0, 6))
    found = facts(f"decompose data.npy --rank 2 --scale 1 --constrain 1={rules}")["options"]
    assert [rule[:35] for rule in found["constraints"]["1"]] == [
        "fixed:1 columns in the data's units",
        "nonneg",
    ]


def test_a_count_at_a_rate_of_zero_makes_the_objective_infinite():
    y = counts(4, 0.2, 3)
    result = decompose(y, 1, loss="poisson", constraints={1: Sparse(0.7)})
    bad = ((result.to_array() <= 0) & (y > 0)).sum()
    assert result.objective == np.inf
    assert any(f"gives {bad} of the positive counts" in text for text in result.warnings)


def test_a_missed_target_is_said():
    assert "was not reached" in decompose(noisy(), 1, target_error=1e-6).warnings[0]
    assert decompose(noisy(), 2, target_error=0.5).warnings == ()
