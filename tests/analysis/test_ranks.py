import numpy as np
import pytest

import mpiparo
from mpiparo.analysis.ranks import RankSummary, noise_gain, suggest_rank
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.errors import InputError
from mpiparo.model import Model, normalized
from tests.analysis.cases import dense, diagnosed, noisy, random_model


def row(rank, error, core=None, stability=None, held_out=None, degenerate=False):
    return RankSummary(
        rank=rank,
        relative_error=error,
        core_consistency=core,
        stability=stability,
        held_out_error=held_out,
        degenerate=degenerate,
    )


def measured(data, rank):
    from tensorly.decomposition import parafac

    def fit(values, **options):
        return Model(*normalized(*parafac(values, rank, n_iter_max=30, random_state=0, **options)))

    def error(model, entries=...):
        return np.linalg.norm((data - dense(model))[entries]) / np.linalg.norm(data[entries])

    best, other = sorted([fit(data, init="svd"), fit(data, init="random")], key=error)
    seen = np.random.default_rng(0).random(data.shape) > 0.1
    found = diagnosed(data, best)
    return row(
        rank,
        error(best),
        found.core_consistency,
        factor_match_score(best, other) if error(other) < 1.01 * error(best) else None,
        error(fit(data * seen, mask=seen, init="random"), ~seen),
        bool(found.degenerate_components),
    )


# A scan of the amino acid fluorescence data, whose scatter keeps both errors falling.
AMINO = [
    row(1, 0.5967, 100, 1, 0.5825),
    row(2, 0.3637, 100, 1, 0.3626),
    row(3, 0.02505, 99.85, 1, 0.02394),
    row(4, 0.02212, -1.2e5, 0.95, 0.02064),
    row(5, 0.01807, -3.3e6, None, 0.02034),
    row(6, 0.01697, None, None, 0.0176),
]
FIRST = row(1, 0.5, 100, 1, 0.5)

CASES = {
    "scatter": (AMINO[:5], 3, "rank 4 has a core consistency below 0"),
    "no core after a bad one": (AMINO, 3, "rank 4"),
    "too short": (AMINO[:3], 3, "a larger one may be better"),
    "a detail at the end": (AMINO[:4], 3, "for prediction scan further"),
    "still falling": ([FIRST, row(2, 0.45, -9, 1, 0.46)], 2, "scan further, or take rank 1"),
    "no longer falling": ([FIRST, row(2, 0.45, -9, 1, 0.46), row(3, 0.43, -9, 1, 0.5)], 1, "core"),
    "wide steps": ([row(100, 0.7, None, 1, 0.8), row(300, 0.5, None, 1, 0.6)], 300, "further"),
    "slightly better": ([FIRST, row(2, 0.45, 99, 1, 0.4999)], 1, "hardly better"),
    "no use": ([row(1, 0.9, 100, 1, 1.1), row(2, 0.8, 100, 1, 1.2)], 1, "than zeros would"),
    "gaps": (AMINO[:5:2], 3, "ranks between were not scanned"),
    "starts too high": (AMINO[3:5], 4, "smallest scanned, though it has a core consistency"),
    "one rank": (AMINO[1:2], 2, "only one scanned"),
    "exact": ([FIRST, row(2, 1e-7), row(3, 0.0)], 2, "smallest that fits exactly"),
    "exact after a gap": ([FIRST, row(4, 1e-12)], 4, "rank 3 was not scanned"),
    "border rank": ([row(2, 1e-7, degenerate=True), row(3, 1e-12)], 3, "without components"),
    "degenerate": ([FIRST, row(2, 0.1, 99, 1, 0.1, True)], 1, "cancel"),
    "all degenerate": ([row(2, 0.1, degenerate=True)], 2, "try a lower rank"),
    "no gain": ([FIRST, row(2, 0.4999, 99, 1, 0.49)], 1, "hardly"),
    "overfitted": ([FIRST, row(2, 0.45, 99, 1, 0.52)], 1, "held-out"),
    "unstable": ([FIRST, row(2, 0.49, 90, 0.6, 0.495)], 1, "stability 0.60"),
    "unconfirmed": ([row(1, 0.5), row(2, 0.49)], 1, "confirm"),
    "decisive": ([FIRST, row(2, 0.1, -40, None, 0.1)], 2, "though it has"),
    "collinear": ([FIRST, row(2, 0.47, 20, 0.98, 0.48), row(3, 0.467, -300)], 2, "of 20%"),
    "held-out fit stuck": ([FIRST, row(2, 0.1, 99, 1, 0.6), row(3, 0.099, 5, 0.6, 0.6)], 2, "0.1"),
    "bad rank on the way": ([FIRST, row(2, 0.45, -9, 1, 0.45), row(3, 0.4, 99, 1, 0.4)], 3, "99%"),
    "matrix": ([row(1, 0.5), row(2, 0.3, None, 0.5, 0.3), row(3, 0.28, None, 0.5, 0.31)], 2, "3"),
}


@pytest.mark.parametrize(("rows", "expected", "phrase"), CASES.values(), ids=CASES)
def test_rule(rows, expected, phrase):
    rank, reason = suggest_rank(rows)
    assert rank == expected
    assert phrase in reason
    assert reason.startswith(f"Rank {rank} ")
    assert ". " not in reason


@pytest.mark.parametrize(("shape", "rank"), [((15, 16, 17), 4), ((7, 8, 7, 8), 2)])
def test_planted_rank_is_found(shape, rank):
    data = noisy(random_model(shape, rank), 0.1)
    assert suggest_rank([measured(data, other) for other in range(1, rank + 3)])[0] == rank


def test_an_empty_scan_is_refused():
    with pytest.raises(InputError, match="at least one"):
        suggest_rank([])


def test_a_gain_that_noise_would_give_is_no_reason():
    rows = [FIRST, row(2, 0.49, 90, 1, 0.495)]
    assert (suggest_rank(rows)[0], suggest_rank(rows, noise_gain((12, 11, 10), 1320))[0]) == (2, 1)


@pytest.mark.parametrize("shape", [(12, 11, 10), (60, 40), (200, 4, 5), (6, 7, 6, 8)], ids=str)
def test_what_noise_gives(shape):
    found = 1 - mpiparo.best_rank1(np.random.default_rng(0).standard_normal(shape)).relative_error
    assert 0.55 < found / noise_gain(shape, np.prod(shape)) < 1.25
