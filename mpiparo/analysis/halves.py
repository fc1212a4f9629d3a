"""Splitting samples into halves, and comparing the halves' models."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.model import Model, is_matrix

# The congruence from which two vectors count as the same (Lorenzo-Seva and ten Berge, 2006).
SAME = 0.95
# Two components of one model are one, doubled, above this congruence in every compared mode.
_DOUBLED = 0.99
# Components that are fitted to noise stay below this congruence.
_ROUGHLY = 0.85
# Shrinkage leaves a spare component as a constant, of at most this share of the largest weight.
_SLIGHT, _FLAT = 0.05, 0.8


def splits_of(size: int, count: int, seed: int) -> list[Array]:
    """Masks of the first halves: every other sample, and then halves at random."""
    rng = np.random.default_rng([seed, size])
    return [(np.arange(size) if k == 0 else rng.permutation(size)) % 2 == 0 for k in range(count)]


def _cosines(first: Model, second: Model, mode: int) -> Array:
    """(modes, R, R), with ones for the split mode."""
    pairs = enumerate(zip(first.factors, second.factors, strict=True))
    return np.array([np.ones((first.rank,) * 2) if n == mode else a.T @ b for n, (a, b) in pairs])


def congruence(halves: Sequence[tuple[Model, Model]], mode: int) -> Array:
    """(splits, modes, R), for halves that are arranged alike. An empty component matches none."""
    found = np.array(
        [
            _cosines(a, b, mode).diagonal(axis1=1, axis2=2) * (a.weights * b.weights > 0)
            for a, b in halves
        ]
    ).clip(0, 1)
    found[:, mode] = np.nan
    return found


def verdict(halves: Sequence[tuple[Model, Model]], model: Model, mode: int) -> tuple[bool, str]:
    """Whether each component is the same in both halves of most splits, and a sentence on it."""
    if named := _named(_slight_constants(model, mode)):
        return False, (
            f"Not validated: nothing but a small constant is left of {named}, on which any halves "
            "agree. Try a lower rank."
        )
    if named := _unlike(halves, mode, _ROUGHLY):
        remedy = "Try a lower rank, look" if model.rank > 1 else "Look"
        return False, (
            f"Not validated: the halves disagree on {named} (congruence below {_ROUGHLY}). "
            f"{remedy} for outliers, or add samples."
        )
    if named := _unlike(halves, mode):
        return False, (
            f"Not validated: the halves agree only roughly on {named} (congruence {_ROUGHLY} to "
            f"{SAME}). The rank may be right, and half of the samples too few. Add samples."
        )
    if named := _unlike([(model, half) for pair in halves for half in pair], mode):
        return False, (
            f"Not validated: the halves agree, but not with {named} of the model of all samples. "
            "Some fits may be in a local minimum; add starts."
        )
    alike = np.triu(np.abs(_cosines(model, model, mode)).min(axis=0) > _DOUBLED, 1)
    if len(pairs := np.argwhere(alike)):
        return False, (
            f"Not validated: components {pairs[0, 0]} and {pairs[0, 1]} are nearly the same, so "
            "their agreement says nothing. Try a lower rank."
        )
    passed = f"Validated: the halves find every component again (congruence {SAME} or more)."
    if is_matrix(model.shape) and model.rank > 1:
        passed += " But those of a matrix are not unique: mixtures of them may fit as well."
    return True, passed


def _slight_constants(model: Model, mode: int) -> Array:
    others = [factor for n, factor in enumerate(model.factors) if n != mode]
    flat = [factor.sum(axis=0) ** 2 > _FLAT * len(factor) for factor in others]
    return np.all(flat, axis=0) & (model.weights < _SLIGHT * model.weights.max())


def _unlike(pairs: Sequence[tuple[Model, Model]], mode: int, least: float = SAME) -> str:
    """Names the components that differ in half of the pairs or more."""
    lowest = np.nanmin(congruence(pairs, mode), axis=1)
    return _named(2 * (lowest >= least).sum(axis=0) <= len(pairs))


def _named(flags: Array) -> str:
    found = np.flatnonzero(flags).tolist()
    return f"component{'s' * (len(found) > 1)} {', '.join(map(str, found))}" if found else ""
