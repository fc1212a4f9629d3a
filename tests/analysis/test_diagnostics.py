import dataclasses
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from mpiparo.analysis.diagnostics import Start, diagnose
from mpiparo.analysis.fit_warnings import of_degeneracy
from mpiparo.analysis.survey import Survey
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.model import Model, normalized
from mpiparo.objective.least_squares import least_squares
from mpiparo.parallel.team import ALONE
from mpiparo.search.stopping import StopReason
from tests.analysis.cases import (
    dense,
    diagnosed,
    fitted,
    kronecker_consistency,
    noisy,
    random_model,
)

# One row per product, over the entries 11, 12, 21, 22 of A, of B and of AB.
STRASSEN = [
    "+00+ 00++ +000 000+ ++00 -0+0 0+0-",
    "+00+ +000 0+0- -0+0 000+ ++00 00++",
    "+00+ 00+- 0+0+ +0+0 -+00 000+ +000",
]


def strassen():
    return [
        np.array([["-0+".index(sign) - 1.0 for sign in row] for row in text.split()]).T
        for text in STRASSEN
    ]


def model_of(factors, weights=None):
    return Model(*normalized(np.ones(factors[0].shape[1]) if weights is None else weights, factors))


def beside_ordinary(group, seed=0):
    """The group and three unrelated components, with the indices that the group ends up at."""
    others = random_model(group.shape, 3, seed)
    sizes = np.linalg.norm(dense(group)) * np.array([1000, 1, 0.5])
    factors = [np.hstack(pair) for pair in zip(group.factors, others.factors, strict=True)]
    model = model_of(factors, np.r_[group.weights, sizes])
    ordinary = np.isclose(model.weights[:, None], sizes, rtol=1e-9).any(axis=1)
    return model, tuple(np.flatnonzero(~ordinary))


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(("shape", "rank"), [((5, 4, 6), 3), ((3, 4, 3, 5), 3), ((4, 1, 3), 1)])
def test_core_consistency_solves_the_kronecker_problem(shape, rank, missing, dtype, order):
    model = random_model(shape, rank)
    data = noisy(model).astype(dtype)
    observed = np.random.default_rng(2).random(shape) > missing if missing else None
    found = diagnosed(data, model, observed, order=order)
    assert found.core_consistency == pytest.approx(kronecker_consistency(data, model, observed))
    assert found.core_consistency_note is None


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_core_consistency_of_many_slabs_agrees_with_tlviz(missing, order):
    from tlviz.model_evaluation import core_consistency

    model = random_model((70, 50, 90), 4)
    data = noisy(model, 20).astype(np.float32)
    observed = np.random.default_rng(2).random(data.shape) >= missing
    expected = core_consistency(tuple(model), np.where(observed, data, dense(model)))
    found = diagnosed(data, model, observed if missing else None, order=order)
    assert found.core_consistency == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("order", ["C", "F"])
def test_extra_memory_is_less_than_a_block(order):
    model = random_model((128, 128, 128), 8)
    block = np.ones(model.shape, np.float32, order)
    observed = np.ones(model.shape, bool, order)
    block[::2, ::3, ::5] = observed[::2, ::3, ::5] = 0
    tensor = Dense(block, balanced_grid(model.shape, 1), ALONE, 1.0, observed=observed)
    tracemalloc.start()
    try:
        diagnose(Survey.of(least_squares(tensor), model), model, ())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < block.nbytes


@pytest.mark.parametrize(
    ("model", "note"),
    [
        (random_model((5, 6), 2), "matrix"),
        (random_model((5, 2, 6), 3), "size of mode 1"),
        (model_of([np.eye(3), np.eye(3), np.ones((3, 3))]), "factor 2 are linearly dependent"),
        (model_of([np.eye(3)] * 3, np.zeros(3)), "model is zero"),
        (model_of([np.eye(3)] * 3, [1, 1, 0]), "component 2 is zero"),
        (Model(np.array([1, np.nan]), [np.eye(2)] * 3), "not finite"),
        (random_model((11,) * 6, 11), "cost too much"),
    ],
)
def test_core_consistency_is_withheld_with_a_reason(model, note):
    tensor = Dense(np.ones(model.shape), balanced_grid(model.shape, 1), ALONE, 1.0)
    found = diagnose(Survey.of(least_squares(tensor), model), model, ())
    assert found.core_consistency is None
    assert note in found.core_consistency_note


def test_amino_acids_are_sound_at_rank_three(samples):
    from scipy.io import loadmat
    from tlviz.model_evaluation import core_consistency

    data = loadmat(samples / "nway/claus.mat")["X"].astype(float)
    model = fitted(data, 3, 150)
    found = diagnosed(data, model)
    assert found.core_consistency == pytest.approx(core_consistency(tuple(model), data), abs=1e-6)
    assert found.explained_variance == pytest.approx(1 - 0.025049**2, abs=1e-6)
    assert found.degenerate_components == ()


@pytest.mark.parametrize("seed", range(3))
def test_border_rank_tensor_draws_the_warning(seed):
    a, b = np.random.default_rng(seed).standard_normal((2, 6))
    data = dense((np.ones(3), [np.c_[a, a, b], np.c_[a, b, a], np.c_[b, a, a]]))
    (warning,) = of_degeneracy(
        diagnosed(data, fitted(data, 2, 500, "random", seed)).degenerate_components
    )
    assert "components 0 and 1 (counted from 0)" in warning
    assert all(hint in warning for hint in ["lower rank", "--nonneg", "starts", "mpiparo.epc"])


@pytest.mark.parametrize("step", [1e-1, 1e-2])
@pytest.mark.parametrize("stencil", [(1, -1), (1, -2, 1), (1, -3, 3, -1)])
def test_finite_differences_are_named_without_their_neighbours(stencil, step):
    rng = np.random.default_rng(3)
    points = step * np.arange(len(stencil))
    curves = [np.vander(points, 4) @ rng.standard_normal((4, 12)) for _ in range(3)]
    model, group = beside_ordinary(model_of([curve.T for curve in curves], stencil))
    assert diagnosed(noisy(model, 0.01), model).degenerate_components == group


@pytest.mark.parametrize(("congruence", "expected"), [(-0.9, (0, 1)), (-0.8, ()), (0.99, ())])
def test_an_unequal_pair_is_judged_by_its_congruence(congruence, expected):
    pair = np.array([[1, congruence], [0, np.sqrt(1 - congruence**2)]])
    model = model_of([np.ones((2, 2)), np.ones((2, 2)), pair], [1, 0.3])
    assert diagnosed(noisy(model), model).degenerate_components == expected


@pytest.mark.parametrize("count", [3, 4, 8])
def test_groups_are_found_in_which_no_pair_cancels(count):
    rng = np.random.default_rng(4)
    simplex = np.eye(12, count) - np.eye(12, count).mean(axis=1, keepdims=True)
    alike = [rng.standard_normal((12, 1)) + 0.01 * rng.standard_normal((12, count)) for _ in "ab"]
    model, group = beside_ordinary(model_of([*alike, simplex]))
    assert diagnosed(noisy(model, 0.01), model).degenerate_components == group


@pytest.mark.parametrize(("step", "expected"), [(0.3, ()), (1e-3, (0, 1)), (1e-9, (0, 1))])
def test_an_exact_fit_is_degenerate_only_if_its_components_are_huge(step, expected):
    model = model_of([np.array([[1, 1], [step / 3, -step / 3]])] * 3, [1, -1])
    assert diagnosed(dense(model), model).degenerate_components == expected


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("squared", [False, True])
def test_strassen_is_not_degenerate(squared, level):
    model = model_of([np.kron(factor, factor) if squared else factor for factor in strassen()])
    assert np.sum(dense(model) ** 2) == pytest.approx(64 if squared else 8)
    assert diagnosed(noisy(model, level), model).degenerate_components == ()


def test_a_long_list_of_components_is_cut_short():
    model = random_model((3, 3, 3), 1)
    found = dataclasses.replace(diagnosed(noisy(model), model), degenerate_components=range(30))
    assert "10, 11 and 18 more" in of_degeneracy(found.degenerate_components)[0]


@pytest.mark.parametrize(
    ("outcomes", "count", "agreement"),
    [
        ([(0.2, 1.0)], 1, None),
        ([(0.2003, 0.3), (0.2, 1.0)], 1, None),
        ([(0.2001, 0.9), (0.3, 0.1), (0.2, 1.0), (0.20001, 0.7)], 3, 0.8),
        ([(1e-10, 0.5), (0.0, 1.0), (1e-8, 0.1)], 2, 0.5),
        ([(0.2, 0.4), (np.nan, 0.0), (0.2, 1.0)], 2, 0.4),
    ],
)
def test_starts_at_the_best_error(outcomes, count, agreement):
    starts = [
        Start(index, error, 10, 1.0, StopReason.CONVERGED, match)
        for index, (error, match) in enumerate(outcomes)
    ]
    model = random_model((3, 3, 3), 1)
    found = diagnosed(noisy(model), model, starts=starts)
    assert (found.starts_at_best, found.start_agreement) == (count, pytest.approx(agreement))


def test_a_fit_is_diagnosed_without_heavy_imports(pytestconfig):
    script = (
        "import sys\n"
        "from mpiparo.analysis.similarity import factor_match_score\n"
        "from tests.analysis.cases import diagnosed, noisy, random_model\n"
        "model = random_model((4, 5, 6), 3)\n"
        "diagnosed(noisy(model), model), factor_match_score(model, model)\n"
        "print(sorted({'scipy', 'matplotlib', 'mpi4py'} & set(sys.modules)))"
    )
    root = pytestconfig.rootpath
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert run.stdout == "[]\n", run.stderr
