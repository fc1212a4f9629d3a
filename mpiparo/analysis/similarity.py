"""How alike two CP models are, whatever the order, signs and scaling of their components."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.models import read_model, refuse_parafac2
from mpiparo.model import Model


class _Components(NamedTuple):
    """Unit (or zero) columns, and the logarithm of each component's norm, which cannot overflow."""

    log_norms: Array
    columns: list[Array]

    @property
    def shape(self) -> Shape:
        return tuple(len(matrix) for matrix in self.columns)


def factor_match_score(first: object, second: object, *, consider_weights: bool = True) -> float:
    """The similarity of two CP models, from 0 to 1 (the same components).

    Two components with norms v and w score (1 − |v − w| / max(v, w)) ∏_n |cos θ_n|, where θ_n is
    the angle between their columns in mode n. The result is the mean score of the best one-to-one
    pairing. If the ranks differ, the larger model's spare components are left out. A zero component
    scores 1 against another zero component and 0 against any other.

    For nonzero components with positive weights, this is `tlviz.factor_tools.factor_match_score`
    with `absolute_value=True` and `skip_mode=None`, which are its defaults.

    Parameters
    ----------
    first, second
        Results, other packages' models, or files of them; pairs `(weights, factors)`, whose weights
        may be None; or lists of factor matrices.
    consider_weights
        If false, the weights are ignored and only the directions of the columns count.

    Examples
    --------
    >>> factors = [np.eye(2)] * 3
    >>> factor_match_score(([1, 1], factors), ([1, 0.5], factors))
    0.75
    """
    ours = _components(first, "first", consider_weights)
    theirs = _components(second, "second", consider_weights)
    if ours.shape != theirs.shape:
        raise InputError(
            f"the first model has shape {format_shape(ours.shape)} and the second "
            f"{format_shape(theirs.shape)}. Compare models of one shape, with the modes in the "
            "same order."
        )
    return min(1.0, float(_best_pairing(_pair_scores(ours, theirs, consider_weights)).mean()))


def arranged_like(model: Model, pattern: Model, modes: Sequence[int]) -> tuple[Model, Array]:
    """The same model, in the order and signs that make it most like another in some modes; and
    each component's former place. Components without a partner come last."""
    from scipy.optimize import linear_sum_assignment

    cosines = np.zeros((len(model.factors), pattern.rank, model.rank))
    for mode in modes:
        theirs, ours = pattern.factors[mode], model.factors[mode]
        with np.errstate(all="ignore"):
            cosines[mode] = np.nan_to_num((theirs / np.linalg.norm(theirs, axis=0)).T @ ours)
    rows, paired = linear_sum_assignment(np.abs(cosines[list(modes)]).prod(axis=0), maximize=True)
    order = np.r_[paired, np.setdiff1d(range(model.rank), paired)]
    signs, own = np.ones((len(model.factors), model.rank)), cosines[:, rows, paired]
    signs[:, : len(rows)] = np.where(own < 0, -1, 1)
    # The signs must cancel, so the mode that is least alike gives way.
    signs[np.abs(own).argmin(axis=0), np.arange(len(rows))] *= signs.prod(axis=0)[: len(rows)]
    factors = [factor[:, order] * sign for factor, sign in zip(model.factors, signs, strict=True)]
    return Model(model.weights[order], factors, model.axes), order


def _pair_scores(ours: _Components, theirs: _Components, consider_weights: bool) -> Array:
    scores = np.ones((len(ours.log_norms), len(theirs.log_norms)))
    for left, right in zip(ours.columns, theirs.columns, strict=True):
        scores *= np.abs(left.T @ right)
    our_zeros, their_zeros = np.isinf(ours.log_norms)[:, None], np.isinf(theirs.log_norms)
    if consider_weights:
        with np.errstate(invalid="ignore", under="ignore"):
            scores *= np.exp(-np.abs(ours.log_norms[:, None] - theirs.log_norms))
    return np.where(our_zeros | their_zeros, our_zeros & their_zeros, scores)


def _best_pairing(scores: Array) -> Array:
    """The scores of the one-to-one pairing with the largest sum."""
    scores = scores if len(scores) <= scores.shape[1] else scores.T
    # Similar models need no search, which spares the slow import.
    if len(set(scores.argmax(axis=1).tolist())) == len(scores):
        return scores.max(axis=1)
    from scipy.optimize import linear_sum_assignment

    return scores[linear_sum_assignment(scores, maximize=True)]


def _components(model: object, which: str, consider_weights: bool) -> _Components:
    weights, factors = _checked(model, which)
    columns, scales = [], [np.abs(weights) if consider_weights else np.ones(len(weights))]
    for factor in factors:
        peaks = np.abs(factor).max(axis=0)
        scaled = factor / np.where(peaks > 0, peaks, 1.0)
        lengths = np.maximum(np.linalg.norm(scaled, axis=0), 1.0)
        columns.append(scaled / lengths)
        scales += [peaks, lengths]
    with np.errstate(divide="ignore"):
        return _Components(np.log(scales).sum(axis=0), columns)


def _checked(model: Any, which: str) -> tuple[Array, list[Array]]:
    refuse_parafac2(model)
    try:
        return _unpacked(model, which)
    except InputError as refusal:
        try:
            weights, factors = read_model(model)
        except InputError as other:
            raise (other if isinstance(model, str | os.PathLike) else refusal) from None
        return weights, factors


def _unpacked(model: Any, which: str) -> tuple[Array, list[Array]]:
    try:
        weights, factors = model
        factors = [_real(factor) for factor in factors]
        weights = None if weights is None else _real(weights)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the {which} model does not unpack as real `weights, factors` ({error}). "
            "Give a result, or a pair of weights (or None) and a list of matrices."
        ) from error
    shapes = [factor.shape for factor in factors]
    if any(len(s) != 2 or 0 in s for s in shapes) or len({s[1] for s in shapes}) != 1:
        raise InputError(
            f"the {which} model's factors have shapes {shapes}. "
            "Give one matrix per mode, each with one column per component."
        )
    rank = shapes[0][1]
    weights = np.ones(rank) if weights is None else weights
    if weights.shape != (rank,):
        raise InputError(
            f"the {which} model has {rank} components but weights of shape {weights.shape}. "
            "Give one weight per component, or None."
        )
    if not all(np.isfinite(array).all() for array in (weights, *factors)):
        raise InputError(f"the {which} model holds NaN or infinity. Give a finite model.")
    return weights, factors


def _real(values: Any) -> Array:
    if np.iscomplexobj(values):
        raise TypeError("it holds complex numbers")
    return np.asarray(values, dtype=float)
