"""Planted models for tied modes, L1, and the negative binomial and gamma losses.

python scripts/benchmarks/objectives.py [FAMILY ...] [--draws 5] [--first-seed 1000]

The objective is computed here. A fit is right if it is within √(2p) nats, for p parameters, of the
lower of the planted model and a long fit from that. A shallow fit only beats the planted model.
"""

from collections.abc import Callable

import numpy as np
from features import Planted, Rng, drawn, full, kept, noisy, tally
from scipy.special import xlogy

import mpiparo
from mpiparo.arrays import Array

GAMMA = {"loss": "gamma"}
TIED = {"constraints": {1: "tied:0"}}
ALL_TIED = {"constraints": {1: "tied:0", 2: "tied:0"}}


def symmetric(rng: Rng, factors: list[Array], share: float) -> Array:
    data = noisy(rng, factors, share)
    return (data + data.swapaxes(0, 1)) / 2


def covariances(rng: Rng) -> Planted:
    """Sample covariances of 300 draws, of five sources whose power changes."""
    mixing, power = rng.normal(size=(12, 5)), rng.gamma(2, size=(20, 5))
    signals = mixing @ (np.sqrt(power)[..., None] * rng.normal(size=(20, 5, 300)))
    return Planted([mixing, mixing, power], (signals @ signals.mT / 300).T, TIED)


def more_sources(rng: Rng) -> Planted:
    """More components than any tied mode has indices."""
    mixing = rng.normal(size=(6, 8))
    factors = [mixing, mixing, rng.normal(size=(30, 8))]
    return Planted(factors, symmetric(rng, factors, 0.01), TIED)


def alike_sources(rng: Rng) -> Planted:
    mixing = rng.normal(size=(15, 4)) + 2.5 * rng.normal(size=(15, 1))
    factors = [mixing, mixing, rng.random((12, 4))]
    return Planted(factors, noisy(rng, factors, 0.01), TIED)


def third_moments(rng: Rng) -> Planted:
    factors = [rng.normal(size=(14, 7)) * np.geomspace(1, 0.4, 7)] * 3
    return Planted(factors, noisy(rng, factors, 0.02), ALL_TIED)


def cumulants(rng: Rng) -> Planted:
    """Of order four, with kurtoses of both signs."""
    mixing = rng.normal(size=(8, 5))
    factors = [mixing, mixing, mixing, mixing * [1, -1, 1, -1, -1]]
    rules = dict.fromkeys((1, 2, 3), "tied:0")
    return Planted(factors, noisy(rng, factors, 0.03), {"constraints": rules})


def contacts(rng: Rng) -> Planted:
    """Counts within communities over time, without the diagonal."""
    members = rng.exponential(size=(40, 4)) * (rng.random((40, 4)) < 0.3) + 0.01
    factors = [members, members, rng.exponential(size=(15, 4))]
    data = 1.0 * rng.poisson(full(factors))
    data[range(40), range(40)] = np.nan
    return Planted(factors, data, TIED | {"loss": "poisson"})


def upper_triangles(rng: Rng) -> Planted:
    """Each pair of regions is given once."""
    regions = rng.normal(size=(25, 4))
    factors = [regions, regions, rng.normal(1, 0.7, size=(10, 4))]
    data = noisy(rng, factors, 0.1)
    data[np.tril_indices(25)] = np.nan
    return Planted(factors, data, TIED)


def few_genes(rng: Rng) -> Planted:
    factors = drawn(rng.normal, (20, 120, 8), 5)
    factors[1] *= rng.random((120, 5)) < 0.15
    return Planted(factors, noisy(rng, factors, 0.5), {"constraints": {1: "l1:0.3"}})


def few_peaks(rng: Rng) -> Planted:
    """Nonnegative, penalised in two modes, and with gaps."""
    factors = drawn(rng.exponential, (15, 40, 30), 4)
    for factor in factors[1:]:
        factor *= rng.random(factor.shape) < 0.3
    options = {"nonneg": True, "constraints": {1: "l1:0.1", 2: "l1:0.1"}}
    return Planted(factors, kept(rng, noisy(rng, factors, 0.2), 0.7), options)


def reads(rng: Rng, factors: list[Array], dispersion: float) -> Planted:
    means = full(factors)
    data = 1.0 * rng.poisson(means * rng.gamma(1 / dispersion, dispersion, means.shape))
    return Planted(factors, data, {"loss": "negbin"})


def transcripts(rng: Rng) -> Planted:
    """Abundances over three decades, and unequal depths."""
    factors = drawn(rng.exponential, (18, 80, 8), 4)
    factors[0] *= rng.lognormal(0, 0.5, (18, 1))
    factors[1] *= 10 ** rng.uniform(-1, 2, (80, 1))
    return reads(rng, factors, 0.1)


def microbes(rng: Rng) -> Planted:
    """Mostly zeros, and very uneven."""
    factors = [factor**2 / 2 for factor in drawn(rng.exponential, (25, 50, 12), 3)]
    return reads(rng, factors, 1.5)


def blooms(rng: Rng) -> Planted:
    """A few taxa take nearly all reads, and most are absent from most samples."""
    factors = drawn(rng.normal, (10, 40, 30), 3)
    return reads(rng, [np.exp(k * f) for k, f in zip((1, 3, 2), factors, strict=True)], 2.0)


def nearly_poisson(rng: Rng) -> Planted:
    case = reads(rng, drawn(rng.exponential, (20, 20, 15), 5), 0.005)
    return Planted(case.factors, kept(rng, case.data, 0.7), case.options)


def skewed(rng: Rng, factors: list[Array], dispersion: float) -> Planted:
    means = full(factors)
    return Planted(factors, means * rng.gamma(1 / dispersion, dispersion, means.shape), GAMMA)


def periodograms(rng: Rng) -> Planted:
    """Exponential noise, on spectra that fall over three decades."""
    factors = [factor**2 for factor in drawn(rng.exponential, (12, 50, 40), 3)]
    factors[1] *= np.geomspace(1, 1e-3, 50)[:, None]
    return skewed(rng, factors, 1.0)


def concentrations(rng: Rng) -> Planted:
    factors = drawn(rng.lognormal, (20, 18, 16), 5)
    factors[0] *= np.geomspace(1, 0.05, 5)
    case = skewed(rng, factors, 0.01)
    return Planted(factors, kept(rng, case.data, 0.8), GAMMA)


def claims(rng: Rng) -> Planted:
    """Means over eight decades."""
    return skewed(rng, [np.exp(1.5 * f) for f in drawn(rng.normal, (15, 14, 13), 4)], 0.5)


def rainfall(rng: Rng) -> Planted:
    return skewed(rng, drawn(rng.exponential, (12, 10, 9, 8), 3), 0.4)


FAMILIES: dict[str, Callable[[Rng], Planted]] = {
    make.__name__: make
    for make in (
        *(covariances, more_sources, alike_sources, third_moments, cumulants, contacts),
        *(upper_triangles, few_genes, few_peaks, transcripts, microbes, nearly_poisson),
        *(blooms, periodograms, concentrations, claims, rainfall),
    )
}


def objective(case: Planted, factors: list[Array], dispersion: float) -> tuple[float, float]:
    """Its value, and what a nat is worth in it."""
    seen, loss = ~np.isnan(case.data), case.options.get("loss", "squares")
    y, x = (
        case.data[seen],
        np.maximum(full(factors)[seen], -np.inf if loss == "squares" else 1e-300),
    )
    if loss == "gamma":
        return float(np.sum(y / x - np.log(y / x) - 1)), dispersion
    if loss != "squares":
        size = 1 / (dispersion or 1e-9)
        return float(np.sum(xlogy(y, y / x) - (y + size) * np.log1p((y - x) / (x + size)))), 1.0
    norms, total = [np.linalg.norm(factor, axis=0) for factor in factors], np.sum((y - x) ** 2)
    nat = total / len(y)
    for mode, rule in case.options["constraints"].items():
        if rule.startswith("l1:"):
            sizes = np.abs(factors[mode]).sum(axis=0) * np.prod(np.delete(norms, mode, 0), axis=0)
            total += seen.mean() * float(rule[3:]) / len(factors[mode]) * sizes @ sizes
    return float(total / 2), float(nat)


def verdict(case: Planted) -> str:
    rank = case.factors[0].shape[1]
    found = mpiparo.decompose(case.data, rank, **case.options)
    long = {"loss": found.options["loss"], "tol": 1e-9, "max_iter": 1000, "init": case.factors}
    reference = mpiparo.decompose(case.data, rank, **case.options | long)
    models = [[fit.factors[0] * fit.weights, *fit.factors[1:]] for fit in (found, reference)]
    ours, theirs, planted = (
        objective(case, model, found.options.get("dispersion", 0.0))
        for model in (*models, case.factors)
    )
    assert np.isclose(ours[0], found.objective, rtol=1e-4), "the objective is misreported"
    best, nat = min(theirs, planted)
    if ours[0] <= best + nat * np.sqrt(2 * rank * sum(case.data.shape)):
        return "right"
    if ours[0] <= planted[0]:
        return "shallow"
    return "warned" if found.warnings or found.stop_reason != "converged" else "silent"


if __name__ == "__main__":
    tally(FAMILIES, verdict, __doc__)
