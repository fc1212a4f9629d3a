import itertools

import numpy as np
import pytest

from mpiparo.analysis.similarity import factor_match_score
from mpiparo.errors import InputError
from tests.analysis.cases import random_model

SHAPE = (4, 3, 5)


def unnormalized(shape, rank, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 2, rank), [rng.standard_normal((size, rank)) for size in shape]


@pytest.mark.parametrize("consider_weights", [True, False])
@pytest.mark.parametrize("ranks", [(1, 1), (4, 4), (3, 6), (6, 3), (12, 12)])
@pytest.mark.parametrize("shape", [(5, 4), SHAPE, (3, 4, 2, 5)])
def test_agrees_with_tlviz(shape, ranks, consider_weights):
    from tlviz.factor_tools import factor_match_score as reference

    first, second = unnormalized(shape, ranks[0], 0), unnormalized(shape, ranks[1], 1)
    expected = reference(first, second, consider_weights=consider_weights)
    score = factor_match_score(first, second, consider_weights=consider_weights)
    assert score == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_pairing_is_the_best_of_all_permutations(seed):
    first, second = random_model(SHAPE, 5, seed), random_model(SHAPE, 5, seed + 10)
    cosines = np.prod([a.T @ b for a, b in zip(first.factors, second.factors, strict=True)], 0)
    best = max(np.abs(cosines[range(5), p]).mean() for p in itertools.permutations(range(5)))
    assert factor_match_score(first, second, consider_weights=False) == pytest.approx(best)


@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_order_signs_and_scaling_do_not_count(scale):
    weights, (a, b, c) = random_model(SHAPE, 3)
    order = [2, 0, 1]
    other = None, [(-a * scale)[:, order], (b * weights * scale)[:, order], -c[:, order]]
    assert factor_match_score((weights * scale, [a, b, c * scale]), other) == pytest.approx(1)


def test_weights_far_apart_score_zero_unless_ignored():
    weights, factors = random_model(SHAPE, 3)
    models = (weights * 1e200, factors), (weights * 1e-200, factors)
    assert factor_match_score(*models) == 0
    assert factor_match_score(*models, consider_weights=False) == pytest.approx(1)


def test_zero_components_match_only_each_other():
    model = random_model(SHAPE, 2)
    weights, (a, b, c) = model
    zero_weight, zero_column = (weights * [1, 0], [a, b, c]), (weights, [a, b * [1, 0], c])
    assert factor_match_score(zero_weight, zero_column) == pytest.approx(1)
    assert factor_match_score(zero_weight, model) == pytest.approx(0.5)
    assert factor_match_score(zero_weight, model, consider_weights=False) == pytest.approx(1)
    assert factor_match_score(zero_column, model, consider_weights=False) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (random_model((4, 5, 3), 2), "4x3x5 and the second 4x5x3. Compare"),
        (random_model((4, 3), 2), "4x3x5 and the second 4x3. Compare"),
        ((None, [np.ones((4, 2)), np.ones((3, 1))]), "one column per component"),
        ((None, [np.ones(4)]), "one matrix per mode"),
        ((None, []), "one matrix per mode"),
        (([1, 2, 3], [np.ones((4, 2))]), "one weight per component"),
        (([1, np.nan], [np.ones((4, 2))]), "NaN"),
        ((None, [np.ones((4, 2), complex)]), "complex"),
        (np.ones(SHAPE), "does not unpack"),
        (None, "does not unpack"),
    ],
)
def test_bad_models_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        factor_match_score(random_model(SHAPE, 2), other)
