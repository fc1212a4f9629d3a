"""How often intervals cover planted loadings, and whether the right slices are named as outliers.

Usage: python trust.py intervals|outliers [COUNT [FIRST_SEED]]
"""

import sys
import time
import warnings

import numpy as np

import mpiparo
from mpiparo.arrays import Array
from mpiparo.kernels.rebuild import full_tensor

INTERVALS = {
    "equal noise": {},
    "unequal noise": {"unequal": True},
    "and 25% gaps": {"unequal": True, "gaps": 0.25},
    "and nonnegative peaks": {"unequal": True, "gaps": 0.25, "peaks": True, "nonneg": True},
    "nonnegative, no gaps": {"unequal": True, "peaks": True, "nonneg": True},
    "four modes": {"unequal": True, "order": 4},
    "poisson": {"loss": "poisson"},
    "negbin": {"loss": "negbin"},
    "gamma": {"loss": "gamma"},
    "huber": {"loss": "huber", "unequal": True},
    "bernoulli": {"loss": "bernoulli"},
}
POSITIVE = "poisson", "negbin", "gamma"
LOSSES = "squares", "poisson", "negbin", "gamma", "huber", "absolute", "bernoulli"


def planted(rng: np.random.Generator, how: dict) -> list[Array]:
    order, rank = how.get("order", 3), rng.integers(2, 5)
    shape = [rng.integers(15, 61), *rng.integers(15, 41, order - 1) // (order - 2)]
    if how.get("peaks"):
        places = [np.linspace(0, 1, size)[:, None] for size in shape[1:]]
        centres = [rng.permutation(np.linspace(0.15, 0.85, rank)) for _ in places]
        bumps = [np.exp(-(((x - c) / 0.18) ** 2)) for x, c in zip(places, centres, strict=True)]
        return [rng.random((shape[0], rank)), *bumps]
    if how.get("loss") in POSITIVE:
        return [rng.gamma(1.5, size=(size, rank)) for size in shape]
    return [rng.normal(size=(size, rank)) for size in shape]


def observed(rng: np.random.Generator, mean: Array, loss: str, noise: Array) -> Array:
    if loss in ("negbin", "gamma"):
        mean = mean * rng.gamma(20, 1 / 20, mean.shape)
    if loss == "gamma":
        return mean
    if loss in POSITIVE:
        return rng.poisson(mean).astype(float)
    if loss == "bernoulli":
        return (rng.logistic(size=mean.shape) < mean).astype(float)
    errors = rng.standard_t(3, mean.shape) if loss == "huber" else rng.normal(size=mean.shape)
    return mean + (errors.T * noise).T


def coverage(seed: int, how: dict) -> tuple[float, float, float, float]:
    """The covered share of the samples' loadings and of the others; the two times."""
    rng, loss = np.random.default_rng(seed), how.get("loss", "squares")
    factors = planted(rng, how)
    mean = full_tensor(np.ones(factors[0].shape[1]), factors)
    levels = np.exp(0.6 * rng.normal(size=len(mean)) * how.get("unequal", False))
    data = observed(rng, mean, loss, 0.15 * mean.std() * levels)
    data[rng.random(data.shape) < how.get("gaps", 0)] = np.nan
    began = time.perf_counter()
    fit = mpiparo.decompose(data, factors[0].shape[1], loss=loss, nonneg=how.get("nonneg", False))
    middle = time.perf_counter()
    errors = fit.standard_errors(data)
    times = middle - began, time.perf_counter() - middle
    truth = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    order = np.argsort([fit.aligned(truth).weights.tolist().index(w) for w in fit.weights])
    hits = [
        np.abs(ours - theirs) <= 1.96 * own[:, order]
        for ours, theirs, own in zip(fit.aligned(truth).factors, truth, errors, strict=True)
    ]
    return hits[0].mean(), np.vstack(hits[1:]).mean(), *times


def intervals(seeds: range) -> None:
    print("data                    samples  others  fit (s)  errors/fit  refused")
    for name, how in INTERVALS.items():
        rows = []
        for seed in seeds:
            try:
                rows.append(coverage(seed, how))
            except mpiparo.InputError:
                continue
        first, rest, fits, errors = np.transpose(rows)
        cells = f"{first.mean():7.1%} {rest.mean():7.1%} {np.median(fits):8.3f}"
        print(f"{name:23} {cells} {np.median(errors / fits):11.2f} {len(seeds) - len(rows):8}")


def named(seed: int, loss: str, grows: bool) -> tuple[bool, int, int]:
    """Whether a planted outlier is named; how many of two large slices are; and of the others."""
    rng = np.random.default_rng(seed)
    factors = planted(rng, {"loss": "poisson" if loss != "bernoulli" else loss})
    factors[0] *= np.exp(0.5 * rng.normal(size=(len(factors[0]), 1)))
    if loss == "bernoulli":
        # Beside samples that are faint by nature, one of pure noise would be no outlier.
        factors[0] *= 1.5 / np.linalg.norm(factors[0], axis=1, keepdims=True)
    factors[0][:2] *= 2 if loss == "bernoulli" else 10
    mean = full_tensor(np.ones(factors[0].shape[1]), factors)
    sizes = np.sqrt(np.mean(mean**2, axis=(1, 2)))
    noise = 0.1 * (sizes if grows else np.full(len(sizes), np.median(sizes)))
    noise[2] *= 6
    if loss in POSITIVE:
        mean = mean * rng.gamma(20, 1 / 20, mean.shape) if grows else mean
        mean[2] = rng.permutation(mean[2].ravel()).reshape(mean[2].shape)
    if loss == "bernoulli":
        mean = 1.5 * mean
        mean[2] = 0
    fit = mpiparo.decompose(observed(rng, mean, loss, noise), factors[0].shape[1], loss=loss)
    found = set(fit.diagnostics.outliers[0])
    return (
        2 in found,
        len(found & {0, 1}),
        sum(map(len, fit.diagnostics.outliers)) - len(found & {0, 1, 2}),
    )


def outliers(seeds: range) -> None:
    print("loss       noise        planted named  large named  others named")
    for loss in LOSSES:
        for grows in (False, True)[: 1 if loss in ("bernoulli", "negbin", "gamma") else 2]:
            hit, large, others = np.sum([named(seed, loss, grows) for seed in seeds], axis=0)
            counts = f"{hit:7} of {len(seeds)} {large:6} of {2 * len(seeds)} {others:13}"
            print(f"{loss:10} {'with signal' if grows else 'even':12} {counts}", flush=True)


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[2:]), *(40, 1000)[len(sys.argv) - 2 :]]
    warnings.simplefilter("ignore", mpiparo.DataWarning)
    {"intervals": intervals, "outliers": outliers}[sys.argv[1]](range(first, first + count))
