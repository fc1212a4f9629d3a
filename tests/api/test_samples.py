import numpy as np
import pytest
import scipy.io

import mpiparo

pytestmark = pytest.mark.manual

AMINO = "nway/claus.mat"
REFERENCES = [
    pytest.param(AMINO, 3, {}, 0.025049, id="amino"),
    pytest.param(AMINO, 3, {"nonneg": True}, 0.025141, id="amino nonneg"),
    pytest.param("nway/sugar.mat", 4, {}, 0.031241, id="sugar"),
]


def assert_reference_error(result, expected):
    assert result.stop_reason == "converged"
    assert result.warnings == ()
    assert expected - 1e-5 < result.relative_error <= expected + 1e-6


@pytest.fixture(scope="module")
def amino(samples):
    return scipy.io.loadmat(samples / AMINO)


@pytest.mark.parametrize(
    ("name", "rank", "keywords", "expected"),
    [
        *REFERENCES,
        *(
            pytest.param(AMINO, 3, {"method": method}, 0.025049, id=f"amino {method}")
            for method in ("paro", "als", "gn")
        ),
    ],
)
def test_reference_errors(samples, name, rank, keywords, expected):
    assert_reference_error(mpiparo.decompose(samples / name, rank, **keywords), expected)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("method", ["auto", "paro"])
def test_scaled_amino_acids(amino, scale, method):
    assert_reference_error(mpiparo.decompose(scale * amino["X"], 3, method=method), 0.025049)


def test_a_scan_finds_the_three_amino_acids(samples, amino):
    scan = mpiparo.scan(samples / AMINO, range(2, 5), max_iter=100, starts=2)
    assert scan.suggested_rank == 3
    result = scan.results[3]
    correlations = np.corrcoef(amino["y"].T, result.factors[0].T)[:3, 3:]
    assert (correlations.max(axis=1) > 0.99).all()
    assert result.warnings == ()
    np.testing.assert_array_equal(result.axes[1].values, amino["EmAx"].ravel())


def test_mixtures_of_amino_acids_project_onto_the_pure_ones(samples):
    data = mpiparo.read(samples / AMINO).values
    result = mpiparo.decompose(data[:3], 3)
    pure, scores = result.weights * result.factors[0], result.project(data[3:]).scores
    relative = (scores / pure.max(axis=0))[:, pure.argmax(axis=1)]
    np.testing.assert_allclose(relative, [[0.577, 0.400, 0.432], [0.328, 0.332, 0.376]], atol=1e-3)


def test_the_outliers_of_the_dorrit_data_are_named(samples):
    assert mpiparo.decompose(samples / "r/dorrit.rda", 4).diagnostics.outliers[0] == (2, 4)
