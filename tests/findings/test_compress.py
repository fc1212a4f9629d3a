import json

import numpy as np
import pytest

import mpiparo
from mpiparo.cli import main


@pytest.mark.parametrize(("error", "rank"), [(0.9, 1), (0.3, 2), (0.02, 6)])
def test_the_rank_is_the_least_that_orthogonal_terms_allow(error, rank):
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.normal(size=(12, 8)))[0] for _ in range(3)]
    fit = mpiparo.compress(np.einsum("r,ir,jr,kr->ijk", 0.5 ** np.arange(8), *factors), error)
    assert (fit.rank, fit.relative_error <= error) == (rank, True)


def test_the_model_is_stable_where_the_best_one_is_not():
    a, b = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 2)))[0].T
    data = sum(np.einsum("i,j,k->ijk", *own) for own in [(a, a, b), (a, b, a), (b, a, a)])
    fit, plain = mpiparo.compress(data, 0.15), mpiparo.decompose(data, 2, max_iter=300)
    assert fit.rank == 2
    assert fit.weights @ fit.weights < min(10 * 3, plain.weights @ plain.weights / 5)


def test_an_error_that_is_out_of_reach_has_a_warning(tmp_path, capsys):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=(4, 4, 4)))
    assert (
        main(
            [
                "compress",
                str(tmp_path / "noise.npy"),
                "--error",
                "0.01",
                "--max-rank",
                "2",
                "--json",
            ]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert (found["rank"], "was not reached up to rank 2" in found["warnings"][-1]) == (2, True)
    with pytest.raises(mpiparo.InputError, match="Give a share"):
        mpiparo.compress(tmp_path / "noise.npy", 30)
