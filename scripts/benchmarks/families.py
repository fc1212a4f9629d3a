"""Planted tensors of the kinds that users bring. A fit is right if it does as well as the truth.

A `Family` names one choice from each of a few lists: how the factors look, how large the components
are, which entries are missing. `mixture` draws those choices at random too.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.rebuild import full_tensor

# What counts as right where there is no noise.
EXACT = 1e-10


def _bumps(rng: Generator, size: int, rank: int) -> Array:
    centres = rng.permutation((np.arange(rank) + rng.uniform(0.3, 0.7, rank)) / rank)
    distances = (np.arange(size)[:, None] + 0.5) / size - centres
    return np.exp(-((distances / rng.uniform(0.12, 0.25, rank)) ** 2))


def _decays(rng: Generator, size: int, rank: int) -> Array:
    return np.exp(-np.linspace(0, 1, size)[:, None] * rng.permutation(np.geomspace(0.5, 12, rank)))


def _alike(cosine: float) -> Callable[[Generator, int, int], Array]:
    def draw(rng: Generator, size: int, rank: int) -> Array:
        common, own = rng.standard_normal((size, 1)), rng.standard_normal((size, rank))
        return math.sqrt(cosine) * common + math.sqrt(1 - cosine) * own

    return draw


FACTORS: dict[str, Callable[[Generator, int, int], Array]] = {
    "signed": lambda rng, size, rank: rng.standard_normal((size, rank)),
    "positive": lambda rng, size, rank: rng.random((size, rank)),
    "skewed": lambda rng, size, rank: rng.lognormal(0, 1, (size, rank)),
    "patchy": lambda rng, size, rank: np.maximum(rng.standard_normal((size, rank)) + 0.3, 0),
    "bumps": _bumps,
    "decays": _decays,
    "alike": _alike(0.9),
    "very alike": _alike(0.98),
}


def _along(shape: Shape, mode: int) -> Array:
    return np.linspace(0, 1, shape[mode]).reshape(-1, *(1,) * (len(shape) - 1 - mode))


def _dropout(rng: Generator, shape: Shape, share: float) -> Array:
    """Each sample but the first three ends early along the last mode."""
    ends = 1 - 2 * share * rng.random(shape[0]).clip(0, 0.4 / share)
    ends[:3] = 1
    return _along(shape, len(shape) - 1) > ends.reshape(-1, *(1,) * (len(shape) - 1))


def _fibres(rng: Generator, shape: Shape, share: float) -> Array:
    absent = rng.random((*shape[:-1], 1)) < share
    absent[0] = absent[:, 0] = False
    return absent


GAPS: dict[str, Callable[[Generator, Shape, float], Array]] = {
    "scattered": lambda rng, shape, share: rng.random(shape) < share,
    "fibres": _fibres,
    "dropout": _dropout,
    "corner": lambda _, shape, share: (
        _along(shape, len(shape) - 2) - _along(shape, len(shape) - 1) > 1 - math.sqrt(2 * share)
    ),
}


@dataclass(frozen=True)
class Planted:
    """`allowed` is the largest error that counts as right."""

    tensor: Array
    rank: int
    nonneg: bool
    allowed: float


@dataclass(frozen=True)
class Family:
    """`factors` has a name for each mode, and its last serves any further ones.

    The components span `decades`, or the first is a constant `baseline` times the others' size.
    `noise` is a share of the smallest component.
    """

    shape: Shape
    rank: int
    factors: tuple[str, ...] = ("signed",)
    noise: float = 0.1
    decades: float = 0
    baseline: float = 0
    gaps: tuple[str, float] | None = None
    nonneg: bool = False

    def draw(self, rng: Generator) -> Planted:
        names = self.factors + self.factors[-1:] * len(self.shape)
        factors = [FACTORS[n](rng, i, self.rank) for n, i in zip(names, self.shape, strict=False)]
        weights = np.logspace(0, -self.decades, self.rank)
        if self.baseline:
            weights[0] = self.baseline
            for factor in factors:
                factor[:, 0] = 1
        clean = full_tensor(weights, [f / np.linalg.norm(f, axis=0).clip(1e-9) for f in factors])
        noise = self.noise * weights.min() * rng.standard_normal(self.shape) / math.sqrt(clean.size)
        if self.gaps:
            absent = GAPS[self.gaps[0]](rng, self.shape, self.gaps[1])
            noise[np.broadcast_to(absent, self.shape)] = np.nan
        tensor = clean + noise
        return Planted(tensor, self.rank, self.nonneg, max(relative_error(tensor, clean), EXACT))


def relative_error(tensor: Array, model: Array) -> float:
    seen = ~np.isnan(tensor)
    return float(np.linalg.norm((tensor - model)[seen]) / np.linalg.norm(tensor[seen]))


def mixture(rng: Generator) -> Family:
    """A family in which the order, the sizes and every difficulty are drawn independently."""

    def pick(*choices: object) -> object:
        return choices[rng.integers(len(choices))]

    order = pick(3, 3, 3, 4, 5)
    shape = tuple(rng.integers(*{3: (8, 45), 4: (5, 16), 5: (4, 9)}[order], order).tolist())
    nonneg = rng.random() < 0.35
    kinds = [("positive",), ("skewed",), ("patchy",), ("skewed", "bumps")]
    kinds += [] if nonneg else [("signed",), ("signed",), ("alike",), ("very alike", "signed")]
    sizes = pick({}, {}, {"decades": rng.uniform(1, 4)}, {"baseline": 10 ** rng.uniform(1, 3)})
    share = rng.uniform(0.1, 0.5)
    gaps = pick(None, None, ("scattered", share + 0.25), (pick(*GAPS), share))
    rank = int(rng.integers(2, min(8, sorted(shape)[-2]) + 1))
    noise = pick(0, 0.01, 0.05, 0.2)
    return Family(shape, rank, pick(*kinds), noise, **sizes, gaps=gaps, nonneg=nonneg)


def hard_mixture(rng: Generator) -> Family:
    """A mixture at a rank up to and beyond the sizes, or with only five readings an unknown."""
    family = mixture(rng)
    sizes, size = sorted(family.shape), math.prod(family.shape)
    if family.gaps is None:
        most = min(24, sizes[-2] + 4, size // (4 * sum(sizes)))
        return dataclasses.replace(family, rank=int(rng.integers(min(most, family.rank), most + 1)))
    kind, needed = family.gaps[0], rng.uniform(5, 12) * family.rank * sum(sizes) / size
    share = min(max(0.1, 1 - needed), {"scattered": 0.96, "fibres": 0.65}.get(kind, 0.5))
    return dataclasses.replace(family, gaps=(kind, share))


MIXTURES = {"mixtures": mixture, "hard mixtures": hard_mixture}
EEM = ("skewed", "bumps")
FAMILIES = {
    "plain": Family((30, 18, 22), 7),
    "noisy": Family((25, 25, 25), 4, ("positive",), noise=1),
    "baseline": Family((35, 15, 24), 5, baseline=300),
    "trace": Family((16, 50, 30), 4, EEM, noise=0.05, decades=3),
    "five decades": Family((12, 14, 10, 9), 5, ("positive",), noise=0, decades=5),
    "alike": Family((18, 30, 24), 6, ("very alike",), noise=0.003),
    "kinetics": Family((12, 40, 30), 4, ("skewed", "decays", "bumps"), noise=0.01),
    "two slices": Family((2, 24, 20), 6, noise=0.01),
    "thin": Family((4, 36, 32), 24, noise=0.05),
    "crowded": Family((8, 9, 10), 13, noise=0.03),
    "crowded baseline": Family((9, 10, 11), 12, baseline=100, noise=0.03),
    "crowded trace": Family((10, 11, 12), 13, ("positive",), decades=2, noise=0.03),
    "crowded with gaps": Family((10, 11, 12), 13, noise=0.03, gaps=("scattered", 0.25)),
    "order 7": Family((3,) * 7, 5, noise=0.05),
    "rank 40": Family((68, 66, 64), 40, ("positive",), decades=2),
    "nonneg spectra": Family((15, 70, 30), 6, EEM, noise=0.03, nonneg=True),
    "nonneg exact": Family((20, 24, 16), 6, ("patchy",), noise=0, nonneg=True),
    "nonneg baseline": Family((24, 30, 20), 4, ("positive",), baseline=200, nonneg=True),
    "nonneg trace": Family((16, 40, 24), 4, EEM, noise=0.05, decades=3, nonneg=True),
    "93% missing": Family((32, 36, 28), 4, noise=0.05, gaps=("scattered", 0.93)),
    "fibres missing": Family((24, 20, 16), 4, ("positive",), 0.05, gaps=("fibres", 0.6)),
    "dropout": Family((40, 12, 14), 3, ("signed", "signed", "bumps"), gaps=("dropout", 0.4)),
    "corner missing": Family((14, 48, 24), 4, EEM, 0.03, gaps=("corner", 0.35), nonneg=True),
    "trace with gaps": Family((22, 26, 18), 4, decades=3, gaps=("scattered", 0.5)),
    "alike with gaps": Family((20, 22, 24), 4, ("alike",), noise=0, gaps=("scattered", 0.6)),
    "order 4 with gaps": Family((10, 12, 8, 9), 4, baseline=50, gaps=("scattered", 0.7)),
}


def planted(name: str, seed: int) -> Planted:
    """One draw of a family, or of one of the `MIXTURES`."""
    rng = np.random.default_rng([seed, len(name)])
    return (MIXTURES[name](rng) if name in MIXTURES else FAMILIES[name]).draw(rng)
