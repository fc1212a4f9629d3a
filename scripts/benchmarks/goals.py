"""Planted models for each loss and constraint, with the objective that a right fit must reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

import mpiparo
from mpiparo.arrays import Array
from mpiparo.kernels.rebuild import full_tensor

Rng: TypeAlias = np.random.Generator


@dataclass(frozen=True)
class Planted:
    tensor: Array
    factors: list[Array]
    options: dict[str, Any]

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    def allowed(self) -> float:
        """The planted model's objective, from a run that makes no iteration."""
        options = self.options | {"init": self.factors, "max_iter": 0}
        return mpiparo.decompose(self.tensor, self.rank, **options).objective * (1 + 1e-9)


def full(factors: list[Array]) -> Array:
    return full_tensor(np.ones(factors[0].shape[1]), factors)


def _sizes(rng: Rng) -> tuple[list[int], int]:
    order = rng.choice([3, 3, 3, 4])
    return rng.integers(*((12, 40) if order == 3 else (8, 16)), order).tolist(), rng.integers(2, 7)


def _gaussian(rng: Rng) -> list[Array]:
    shape, rank = _sizes(rng)
    return [rng.standard_normal((size, rank)) + rng.choice([0, 0.5]) for size in shape]


def _positive(rng: Rng) -> list[Array]:
    shape, rank = _sizes(rng)
    return [rng.gamma(rng.choice([0.4, 1, 3]), size=(size, rank)) for size in shape]


def _peaks(rng: Rng, size: int, rank: int) -> Array:
    places = np.linspace(0, 1, size)[:, None]
    return np.exp(-(((places - rng.uniform(0.1, 0.9, rank)) / rng.uniform(0.08, 0.3, rank)) ** 2))


def _noisy(rng: Rng, factors: list[Array]) -> Array:
    exact = full(factors)
    return exact + rng.choice([0.02, 0.1, 0.3]) * exact.std() * rng.standard_normal(exact.shape)


def counts(rng: Rng) -> Planted:
    factors = _positive(rng)
    factors[0] *= rng.choice([0.2, 2, 50]) / full(factors).mean()
    return Planted(rng.poisson(full(factors)).astype(float), factors, {"loss": "poisson"})


def yes_or_no(rng: Rng) -> Planted:
    factors = _gaussian(rng)
    factors[0] *= rng.choice([1.5, 3]) / full(factors).std()
    answers = rng.logistic(size=[len(factor) for factor in factors]) < full(factors)
    return Planted(answers.astype(float), factors, {"loss": "bernoulli", "ridge": 0})


def spiked(loss: str) -> Callable[[Rng], Planted]:
    def make(rng: Rng) -> Planted:
        factors = _positive(rng) if rng.random() < 0.5 else _gaussian(rng)
        tensor = _noisy(rng, factors)
        hit = rng.random(tensor.shape) < rng.choice([0.02, 0.1])
        tensor[hit] += rng.uniform(rng.choice([-3, 0]), 3, hit.sum()) * np.abs(tensor).max()
        return Planted(tensor, factors, {"loss": loss, "keep_outliers": True})

    return make


def weighted(rng: Rng) -> Planted:
    exact = full(factors := _gaussian(rng))
    shape = [size if rng.random() < 0.6 else 1 for size in exact.shape]
    deviations = 0.1 * exact.std() * np.exp(rng.uniform(-1, 3, shape))
    tensor = exact + deviations * rng.standard_normal(exact.shape)
    return Planted(tensor, factors, {"entry_weights": deviations**-2})


def ridged(rng: Rng) -> Planted:
    factors = _gaussian(rng)
    return Planted(_noisy(rng, factors), factors, {"ridge": rng.choice([1e-4, 1e-2])})


def peaked(*wishes: object) -> Callable[[Rng], Planted]:
    def make(rng: Rng) -> Planted:
        factors = _positive(rng)
        factors[1] = _peaks(rng, 2 * len(factors[1]), factors[1].shape[1])
        options = {"constraints": {1: list(wishes)}, "nonneg": bool(rng.random() < 0.5)}
        return Planted(_noisy(rng, factors), factors, options)

    return make


def orthogonal(rng: Rng) -> Planted:
    factors = _gaussian(rng)
    factors[1] = np.linalg.qr(factors[1])[0] * rng.uniform(0.2, 1, factors[1].shape[1])
    return Planted(_noisy(rng, factors), factors, {"constraints": {1: "orthogonal"}})


def sparse(rng: Rng) -> Planted:
    factors, share = _gaussian(rng), rng.choice([0.5, 0.75])
    for column in factors[0].T:
        column[rng.permutation(len(column))[: int(np.ceil(share * len(column)))]] = 0
    return Planted(_noisy(rng, factors), factors, {"constraints": {0: mpiparo.Sparse(share)}})


def fixed(rng: Rng) -> Planted:
    factors = _positive(rng) if (nonneg := bool(rng.random() < 0.5)) else _gaussian(rng)
    known = mpiparo.Fixed(factors[2][:, : rng.integers(1, factors[2].shape[1] + 1)])
    return Planted(_noisy(rng, factors), factors, {"constraints": {2: known}, "nonneg": nonneg})


def combined(rng: Rng) -> Planted:
    """Counts or spikes, with a peak in one mode and a known column in another."""
    factors = _positive(rng)
    factors[1] = _peaks(rng, *factors[1].shape)
    factors[0] *= 10 / full(factors).mean()
    tensor = rng.poisson(full(factors)).astype(float)
    if (loss := rng.choice(["poisson", "huber"])) == "huber":
        tensor += 3 * tensor.max() * (rng.random(tensor.shape) < 0.03)
    rules = {1: "unimodal", 2: mpiparo.Fixed(factors[2][:, :1])}
    return Planted(tensor, factors, {"loss": str(loss), "nonneg": True, "constraints": rules})


GOALS: dict[str, Callable[[Rng], Planted]] = {
    "poisson": counts,
    "bernoulli": yes_or_no,
    "huber": spiked("huber"),
    "absolute": spiked("absolute"),
    "entry weights": weighted,
    "ridge": ridged,
    "unimodal": peaked("unimodal"),
    "smooth": peaked(mpiparo.Smooth(3)),
    "smooth and unimodal": peaked(mpiparo.Smooth(1), "unimodal"),
    "orthogonal": orthogonal,
    "sparse": sparse,
    "fixed": fixed,
    "combined": combined,
}


def planted(name: str, seed: int) -> Planted:
    """Every third draw has gaps."""
    rng = np.random.default_rng([seed, list(GOALS).index(name)])
    problem = GOALS[name](rng)
    if seed % 3 == 2:
        problem.tensor[rng.random(problem.tensor.shape) < 0.3] = np.nan
    return problem
