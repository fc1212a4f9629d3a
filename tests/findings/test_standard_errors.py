import numpy as np
import pytest

import mpiparo
from tests.findings.cases import fitted, study


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_they_agree_with_a_jackknife_of_whole_fits(gaps):
    data = study(samples=14)[0].values
    data[np.random.default_rng(0).random(data.shape) < gaps] = np.nan
    fit = mpiparo.decompose(data, 2, tol=1e-10)
    fits = [
        mpiparo.decompose(data, 2, init=fit, exclude=[k], tol=1e-8).aligned(fit) for k in range(14)
    ]
    for mode, own in list(enumerate(fit.standard_errors(data)))[1:]:
        spread = np.sqrt(13 * np.var([other.factors[mode] for other in fits], axis=0))
        assert np.linalg.norm(own - spread) < 0.15 * np.linalg.norm(spread)


@pytest.mark.parametrize("loss", ["squares", "poisson", "huber"])
def test_intervals_cover_the_truth(loss):
    hits = []
    for seed in range(6):
        data, truth = study(seed, noise=0.02 * (loss != "poisson"))
        data = np.random.default_rng(seed).poisson(200 * data) if loss == "poisson" else data
        truth = [factor / np.linalg.norm(factor, axis=0) for factor in truth]
        fit = mpiparo.decompose(data, 2, nonneg=True, loss=loss, tol=1e-7).aligned(truth)
        found = zip(fit.factors, truth, fit.standard_errors(data), strict=True)
        hits += [(np.abs(ours - true) <= 1.96 * own).ravel() for ours, true, own in found]
    assert 0.86 < np.concatenate(hits).mean() < 0.995


def test_the_data_is_treated_as_the_fit_treated_it(tmp_path):
    data = study()[0].transpose("nm", "site", "sample")
    how = {
        "exclude": {"sample": "s3"},
        "scale": "site",
        "entry_weights": np.arange(1.0, 6)[:, None],
    }
    mpiparo.decompose(data, 2, **how).save(tmp_path / "fit.h5")
    found = (fit := mpiparo.load(tmp_path / "fit.h5")).standard_errors(data, "sample")
    plain = np.delete(data.values, 3, 2) * (np.sqrt(np.arange(1.0, 6)) / fit.scales[1])[:, None]
    np.testing.assert_allclose(
        found[0], mpiparo.decompose(plain, 2).aligned(fit).standard_errors(plain, 2)[0], rtol=0.02
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"ridge": 1e-3}, "ridge would bias"),
        ({"constraints": {1: "unimodal"}}, "unimodal would bias"),
        ({"loss": "absolute"}, "no curvature"),
        ({"max_iter": 1}, "did not end at a minimum"),
        ({"exclude": "#4.."}, "too few samples"),
        ({"exclude": {2: "#1.."}}, "matrix are not unique"),
    ],
)
def test_they_are_refused_where_they_mean_nothing(options, reason):
    data = study()[0]
    with pytest.raises(mpiparo.InputError, match=reason):
        mpiparo.decompose(data, 2, **options).standard_errors(data)


def test_a_degenerate_model_has_none():
    a, b = np.random.default_rng(0).normal(size=(2, 8))
    data = sum(np.einsum("i,j,k->ijk", *own) for own in [(a, a, b), (a, b, a), (b, a, a)])
    with pytest.raises(mpiparo.InputError, match="degenerate"):
        mpiparo.decompose(data, 2, max_iter=200).standard_errors(data)


def test_other_data_is_refused():
    with pytest.raises(mpiparo.InputError, match="Give its own data"):
        fitted()[1].standard_errors(study(1)[0])


@pytest.mark.mpi
@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_processes_agree_with_one(loss):
    from mpi4py import MPI

    data = study()[0].values
    data[0, 0, 0] = np.nan
    data[-1, -1, -1] += 9 * (loss == "huber")
    fit = MPI.COMM_WORLD.bcast(mpiparo.decompose(data, 2, loss=loss))
    for ours, alone in zip(
        fit.standard_errors(data, comm=MPI.COMM_WORLD), fit.standard_errors(data), strict=True
    ):
        np.testing.assert_allclose(ours, alone, rtol=1e-5)
    assert mpiparo.compress(study()[0], 0.1, comm=MPI.COMM_WORLD).rank == 2
