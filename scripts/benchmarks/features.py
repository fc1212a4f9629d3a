"""Planted models for completion, outliers, counts and binary data, judged by their truths.

python scripts/benchmarks/features.py [FAMILY ...] [--draws 5] [--first-seed 1000]

A fit is right if its distance from the truth is at most twice that of a fit which starts at the
truth and knows the outliers, or a fifth of the noise. A wrong fit is silent if it says `converged`
and has no warning.
"""

import argparse
import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy.sparse import coo_array
from scipy.special import expit
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array, Shape
from mpiparo.kernels.rebuild import full_tensor

Rng: TypeAlias = np.random.Generator
T = TypeVar("T")


@dataclass(frozen=True)
class Planted:
    """`clean` is the data with NaN in the place of its outliers."""

    factors: list[Array]
    data: Array
    options: dict[str, Any] = field(default_factory=dict)
    clean: Array | None = None


def full(factors: list[Array]) -> Array:
    return full_tensor(np.ones(factors[0].shape[1]), factors)


def rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def drawn(draw: Callable[..., Array], shape: Shape, rank: int) -> list[Array]:
    return [draw(size=(size, rank)) for size in shape]


def noisy(rng: Rng, factors: list[Array], share: float) -> Array:
    exact = full(factors)
    return exact + share * rms(exact) * rng.standard_normal(exact.shape)


def kept(rng: Rng, data: Array, chance: Array | float) -> Array:
    return np.where(rng.random(data.shape) < chance, data, np.nan)


def spoilt(factors: list[Array], data: Array, hit: Array, by: Array, **options: Any) -> Planted:
    return Planted(factors, np.where(hit, by, data), options, np.where(hit, np.nan, data))


def sensors(rng: Rng) -> Planted:
    """Daily and weekly cycles on a large level, with 6% of the readings."""
    hours = np.arange(48)[:, None] * np.pi / 12
    cycles = np.hstack([1 + 0 * hours, np.sin(hours), np.cos(2 * hours), np.sin(hours + 1) ** 3])
    factors = [1 + 0.4 * rng.normal(size=(60, 4)), cycles, 1 + 0.3 * rng.normal(size=(28, 4))]
    factors[0] *= [10, 3, 2, 1]
    return Planted(factors, kept(rng, noisy(rng, factors, 0.02), 0.06))


def order_five(rng: Rng) -> Planted:
    factors = drawn(rng.exponential, (12, 10, 9, 8, 7), 3)
    return Planted(factors, kept(rng, noisy(rng, factors, 0.1), 0.03), {"absent": "missing"})


def censored(rng: Rng) -> Planted:
    """Large values are likelier to be reported."""
    factors = drawn(rng.random, (50, 45, 30), 3)
    exact = full(factors)
    chance = 0.05 * exact / exact.mean()
    return Planted(factors, kept(rng, noisy(rng, factors, 0.05), chance), {"nonneg": True})


def unequal_matrix(rng: Rng) -> Planted:
    factors = drawn(rng.normal, (400, 250), 4)
    factors[0] *= [10, 3, 1, 0.5]
    return Planted(factors, kept(rng, noisy(rng, factors, 0.02), 0.09), {"absent": "missing"})


def sampled_fibres(rng: Rng) -> Planted:
    """Whole spectra, at 8% of the pixels and times."""
    factors = drawn(rng.exponential, (70, 60, 15), 4)
    seen = rng.random((70, 60, 1)) < 0.08
    seen[range(70), np.arange(70) % 60] = True
    return Planted(factors, np.where(seen, noisy(rng, factors, 0.05), np.nan))


def saturated(rng: Rng) -> Planted:
    """A detector reports its ceiling for whole fibres."""
    factors = drawn(rng.random, (20, 25, 30), 4)
    data = noisy(rng, factors, 0.02)
    hit = np.broadcast_to(rng.random((20, 25, 1)) < 0.06, data.shape)
    return spoilt(factors, data, hit, np.array(65535.0), loss="huber", nonneg=True)


def scatter(rng: Rng) -> Planted:
    """A ridge along the diagonal of every sample."""
    axis = np.linspace(0, 1, 32)[:, None]
    peaks = [np.exp(-(((axis - rng.permutation([0.25, 0.5, 0.75])) / 0.17) ** 2)) for _ in "ab"]
    factors = [rng.exponential(size=(12, 3)), *peaks]
    data = noisy(rng, factors, 0.03)
    hit = np.broadcast_to(np.abs(axis - axis.T) < 0.05, data.shape)
    return spoilt(factors, data, hit, data + 50 * rng.uniform(1, 2, (12, 1, 1)), loss="absolute")


def slipped_decimals(rng: Rng) -> Planted:
    """One reading in twelve is a hundred times too large, among gaps."""
    factors = [1 + factor for factor in drawn(rng.exponential, (10, 12, 9, 8), 3)]
    data = kept(rng, noisy(rng, factors, 0.01), 0.6)
    return spoilt(factors, data, rng.random(data.shape) < 1 / 12, 100 * data, loss="huber")


def spiked_completion(rng: Rng) -> Planted:
    factors = [0.5 + factor for factor in drawn(rng.normal, (50, 45, 40), 3)]
    data = kept(rng, noisy(rng, factors, 0.05), 0.07)
    wild = data + 300 * rng.standard_normal(data.shape)
    hit = rng.random(data.shape) < 0.05
    return spoilt(factors, data, hit, wild, loss="huber", absent="missing")


def trace_counts(rng: Rng) -> Planted:
    """Events among zeros, where one component has a thirtieth of another's."""
    factors = [f * (rng.random(f.shape) < 0.2) for f in drawn(rng.exponential, (90, 80, 40), 5)]
    factors = [factor / factor.sum(axis=0) for factor in factors]
    factors[0] *= np.geomspace(30_000, 1000, 5)
    return Planted(factors, 1.0 * rng.poisson(full(factors)), {"loss": "poisson", "absent": "zero"})


def sampled_counts(rng: Rng) -> Planted:
    factors = drawn(rng.exponential, (45, 40, 35), 4)
    return Planted(
        factors, kept(rng, rng.poisson(5 * full(factors)) / 5, 0.07), {"loss": "poisson"}
    )


def rare_links(rng: Rng) -> Planted:
    """Three communities, in a network whose other links have a chance of 1%; a third unknown."""
    factors = [1.0 * (rng.random((size, 4)) < 0.35) for size in (40, 40, 12)]
    for factor in factors:
        factor[:, 0] = 1
    factors[0] *= [-4.6, 4.5, 4, 3.5]
    links = 1.0 * (rng.logistic(size=(40, 40, 12)) < full(factors))
    return Planted(factors, kept(rng, links, 0.67), {"loss": "bernoulli"})


FAMILIES = {
    make.__name__: make
    for make in (
        *(sensors, order_five, censored, unequal_matrix, sampled_fibres),
        *(saturated, scatter, slipped_decimals, spiked_completion),
        *(trace_counts, sampled_counts, rare_links),
    )
}


def verdict(case: Planted) -> str:
    def shown(model: Array) -> Array:
        return expit(model) if case.options.get("loss") == "bernoulli" else model

    def fitted(values: Array, **more: Any) -> mpiparo.Result:
        data: object = values
        if absent := case.options.get("absent"):
            places = np.nonzero(values if absent == "zero" else ~np.isnan(values))
            data, more["storage"] = coo_array((values[places], places), values.shape), "sparse"
        return mpiparo.decompose(data, case.factors[0].shape[1], **case.options, **more)

    truth, clean = shown(full(case.factors)), case.data if case.clean is None else case.clean
    found, reference = fitted(case.data), fitted(clean, init=case.factors)
    ours, theirs = (rms(shown(fit.to_array()) - truth) for fit in (found, reference))
    if ours <= max(2 * theirs, rms(clean - truth) / 5):
        return "right"
    return "warned" if found.warnings or found.stop_reason != "converged" else "silent"


def tally(families: dict[str, Callable[[Rng], T]], judge: Callable[[T], str], doc: str) -> None:
    """Print the verdicts on those of the families that the command line asks for."""
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(families))
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", mpiparo.DataWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    total: Counter[str] = Counter()
    with threadpool_limits(1):
        for name in arguments.families or families:
            began = time.perf_counter()
            cases = (families[name](np.random.default_rng([s, *name.encode()])) for s in seeds)
            total.update(found := [judge(case) for case in cases])
            print(f"{name}: {' '.join(found)}; {time.perf_counter() - began:.0f} s", flush=True)
    print(dict(total))


if __name__ == "__main__":
    tally(FAMILIES, verdict, __doc__)
