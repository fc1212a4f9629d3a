"""PARAFAC2: planted models, the time beside TensorLy and MatCoupLy, and how it grows with the data.

python scripts/benchmarks/shifting.py answers [FAMILY ...] [--draws 5] [--first-seed 1000]
python scripts/benchmarks/shifting.py peers | bikes | growth

A fit is right if it is within √(2p) nats, for the p entries of the scores, B and the loadings, of a
long fit that starts at the truth. A shallow fit only beats the planted model.
"""

import dataclasses
import functools
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from features import Rng, tally
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array


@dataclass(frozen=True)
class Planted:
    slices: list[Array]
    scores: Array
    profiles: list[Array]
    loadings: Array
    nonneg: Any = False


def planted(
    rng: Rng, scores: Array, profiles: list[Array], loadings: Array, noise: float, **more: Any
) -> Planted:
    """`noise` is a share of the signal."""
    exact = [own * row @ loadings.T for own, row in zip(profiles, scores, strict=True)]
    size = noise * np.sqrt(np.mean(np.vstack(exact) ** 2))
    slices = [x + size * rng.standard_normal(x.shape) for x in exact]
    return Planted(slices, scores, profiles, loadings, **more)


def rotated(rng: Rng, lengths: Any, rank: int, likeness: float = 0.5) -> list[Array]:
    """Profiles with one cross-product, whose columns have a common part."""
    blueprint = rng.normal(size=(rank + 2, rank)) + 2 * likeness * rng.normal(size=(rank + 2, 1))
    blueprint = np.linalg.qr(blueprint)[1]
    return [np.linalg.qr(rng.normal(size=(rows, rank)))[0] @ blueprint for rows in lengths]


def eluting(rng: Rng, count: int, rank: int, gap: float) -> list[Array]:
    """Tailing peaks, which move by whole steps within windows of any length."""
    times = np.arange(70.0)[:, None] - 18 - gap * np.arange(rank)
    shapes = np.exp(-(times**2) / np.where(times < 0, 18, 50))
    return [np.pad(shapes, (rng.integers(0, 12, 2), (0, 0))) for _ in range(count)]


def with_gaps(rng: Rng, case: Planted, share: float, by_column: bool = False) -> Planted:
    draws = (rng.random(x.shape[by_column:]) for x in case.slices)
    slices = [np.where(own < share, np.nan, x) for own, x in zip(draws, case.slices, strict=True)]
    return dataclasses.replace(case, slices=slices)


def donors(rng: Rng) -> Planted:
    """Many cells and genes, and weak signals."""
    profiles = rotated(rng, rng.integers(40, 400, 12), 6, 0.2)
    return planted(rng, rng.gamma(4, size=(12, 6)), profiles, rng.laplace(size=(150, 6)), 1.5)


def five_trials(rng: Rng) -> Planted:
    profiles = rotated(rng, rng.integers(20, 60, 5), 4)
    return planted(rng, rng.random((5, 4)) + 0.1, profiles, rng.normal(size=(10, 4)), 0.03)


def square(rng: Rng) -> Planted:
    """No more rows or columns than components."""
    profiles = rotated(rng, [4] * 60, 4)
    return planted(rng, rng.lognormal(0, 0.5, (60, 4)), profiles, rng.normal(size=(4, 4)), 0.02)


def absent_compounds(rng: Rng) -> Planted:
    scores = rng.lognormal(0, 1, (24, 5)) * (rng.random((24, 5)) < 0.7)
    return planted(rng, scores, eluting(rng, 24, 5, 5), rng.exponential(size=(50, 5)) ** 2, 0.03)


def inverted(rng: Rng) -> Planted:
    """Two of five sources have the other polarity in half of the trials."""
    scores = rng.uniform(0.4, 1.6, (30, 5))
    scores[:, :2] *= rng.choice([-1, 1], (30, 2))
    return planted(rng, scores, rotated(rng, [35] * 30, 5), rng.normal(size=(16, 5)), 0.05)


def uneven_samples(rng: Rng) -> Planted:
    scores = rng.uniform(0.3, 1, (20, 3)) * np.geomspace(1, 0.01, 20)[:, None]
    return planted(rng, scores, rotated(rng, [30] * 20, 3, 1), rng.random((25, 3)), 0.01)


def rank_twelve(rng: Rng) -> Planted:
    profiles = rotated(rng, [40] * 30, 12, 0.3)
    return planted(rng, rng.gamma(3, size=(30, 12)), profiles, rng.normal(size=(50, 12)), 0.1)


def half_missing(rng: Rng) -> Planted:
    profiles = rotated(rng, rng.integers(15, 50, 15), 4)
    case = planted(rng, rng.gamma(3, size=(15, 4)), profiles, rng.normal(size=(30, 4)), 0.05)
    return with_gaps(rng, case, 0.5)


def dead_channels(rng: Rng) -> Planted:
    """Each sample lacks a quarter of the columns."""
    case = planted(
        rng, rng.gamma(2, size=(18, 3)), eluting(rng, 18, 3, 5), rng.random((30, 3)), 0.02
    )
    return with_gaps(rng, case, 0.25, by_column=True)


def nonneg_spectra(rng: Rng) -> Planted:
    parts = rng.lognormal(0, 0.7, (16, 4)), eluting(rng, 16, 4, 4), rng.gamma(0.4, size=(70, 4))
    return planted(rng, *parts, 0.1, nonneg=[0, 2])


def nonneg_peaks(rng: Rng) -> Planted:
    parts = rng.lognormal(0, 0.7, (12, 4)), eluting(rng, 12, 4, 5), rng.gamma(0.4, size=(60, 4))
    return planted(rng, *parts, 0.1, nonneg=True)


def nonneg_gaps(rng: Rng) -> Planted:
    """Three samples, whose rows are shuffled."""
    common = rng.gamma(0.7, size=(40, 3))
    profiles = [rng.permutation(common) for _ in range(3)]
    case = planted(
        rng, rng.gamma(3, size=(3, 3)), profiles, rng.random((50, 3)) ** 3, 0.1, nonneg=True
    )
    return with_gaps(rng, case, 0.2)


FAMILIES: dict[str, Callable[[Rng], Planted]] = {
    make.__name__: make
    for make in (
        *(donors, five_trials, square, absent_compounds, inverted, uneven_samples, rank_twelve),
        *(half_missing, dead_channels, nonneg_spectra, nonneg_peaks, nonneg_gaps),
    )
}


def misfit(case: Planted, models: list[Array]) -> float:
    return sum(float(np.nansum((x - m) ** 2)) for x, m in zip(case.slices, models, strict=True))


def verdict(case: Planted) -> str:
    rank = case.scores.shape[1]
    found = mpiparo.parafac2(case.slices, rank, nonneg=case.nonneg)
    blueprint = np.linalg.qr(case.profiles[0])[1]
    sizes = np.linalg.norm(blueprint, axis=0), np.linalg.norm(case.loadings, axis=0)
    truth = dataclasses.replace(
        found,
        weights=sizes[0] * sizes[1],
        factors=[case.scores, blueprint / sizes[0], case.loadings / sizes[1]],
        profiles=tuple(own / sizes[0] for own in case.profiles),
    )
    long, brief = (
        mpiparo.parafac2(case.slices, rank, nonneg=case.nonneg, init=truth, max_iter=most, tol=1e-9)
        for most in (3000, 0)
    )
    ours, best, plain = (misfit(case, fit.to_slices()) for fit in (found, long, brief))
    nat = 2 * best / sum(np.isfinite(x).sum() for x in case.slices)
    if ours <= best + nat * np.sqrt(2 * rank * sum(found.shape)):
        return "right"
    if ours <= plain:
        return "shallow"
    return "warned" if found.warnings or found.stop_reason != "converged" else "silent"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def peers() -> None:
    """On the families that TensorLy takes as they are."""
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import parafac2_to_slices

    print("family             ours (s)  one start of TensorLy (s)  as low as ours")
    for name, make in list(FAMILIES.items())[:7]:
        rows = []
        for seed in range(1000, 1005):
            case = make(np.random.default_rng(seed))
            given = case.slices, case.scores.shape[1]
            ours, our_time = timed(functools.partial(mpiparo.parafac2, *given, rng=seed))
            theirs, their_time = timed(functools.partial(parafac2, *given, random_state=seed))
            ratio = misfit(case, parafac2_to_slices(theirs)) / misfit(case, ours.to_slices())
            rows.append((our_time, their_time, ratio < 1.001))
        (ours, theirs, _), level = np.median(rows, axis=0), sum(row[2] for row in rows)
        print(f"{name:18} {ours:8.2f} {theirs:26.2f} {level:10} of 5", flush=True)


def bikes() -> None:
    from matcouply.data import get_bike_data
    from matcouply.decomposition import parafac2_aoadmm

    slices = [get_bike_data()[city].to_numpy(float) for city in ("oslo", "bergen", "trondheim")]
    # Its default tolerance of 1e-8 takes longer.
    settings = {"non_negative": True, "n_iter_max": 1000, "tol": 1e-7, "return_errors": True}
    for seed in range(5):
        ours = timed(functools.partial(mpiparo.parafac2, slices, 4, nonneg=True, rng=seed))
        theirs = timed(functools.partial(parafac2_aoadmm, slices, 4, random_state=seed, **settings))
        print(
            f"seed {seed}: ours {ours[0].relative_error:.8f} in {ours[1]:.2f} s; one start of "
            f"MatCoupLy {theirs[0][1].rec_errors[-1]:.8f} in {theirs[1]:.2f} s"
        )


def growth() -> None:
    print("slices  rows  seconds (median of 5)")
    for count, rows in (30, 100), (300, 100), (3000, 100), (30, 1000), (30, 10_000):
        times = []
        for rng in map(np.random.default_rng, range(5)):
            parts = rng.gamma(3, size=(count, 4)), rotated(rng, [rows] * count, 4)
            case = planted(rng, *parts, rng.normal(size=(40, 4)), 0.1)
            times.append(timed(functools.partial(mpiparo.parafac2, case.slices, 4))[1])
        print(f"{count:6} {rows:5} {np.median(times):8.2f}", flush=True)


if __name__ == "__main__":
    if (part := sys.argv.pop(1) if sys.argv[1:] else "answers") == "answers":
        tally(FAMILIES, verdict, __doc__)
    else:
        with threadpool_limits(1):
            {"peers": peers, "bikes": bikes, "growth": growth}[part]()
