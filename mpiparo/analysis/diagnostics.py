"""How far a fitted model can be trusted: core consistency, degeneracy and agreement of starts.

Degenerate components grow while their sum stays bounded. A group is reported when the norm of its
sum is below half that of its largest member. Unlike a comparison with the sum of all the squared
weights, this does not tighten as groups grow, so it passes Strassen's algorithm and its powers.
A pair is also reported at a congruence (the product of its cosines) below −0.85, which shows before
its weights have grown alike.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.analysis.consistency import is_finite
from mpiparo.analysis.survey import Survey
from mpiparo.arrays import Array
from mpiparo.model import Model
from mpiparo.search.components import OPPOSED
from mpiparo.search.stopping import StopReason

_CANCELLED = 0.5
# Divergence reaches so small an error, beside a component and the data, only with huge weights.
# With moderate ones the fit is a true solution, however much it cancels.
_EXACT_ERROR = 1e-5
_CANCELLED_IF_EXACT = 0.05
_NEGLIGIBLE_WEIGHTS = 1e-9, 1e-3
_LARGEST_GROUP = 64

_SAME_ERROR = 1e-3
_ZERO_ERROR = 1e-9


@dataclass(frozen=True)
class Start:
    """The outcome of one start. `match` is its factor match score against the best start."""

    index: int
    relative_error: float
    iterations: int
    largest_weight: float
    stop_reason: StopReason
    match: float
    objective: float = math.nan


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How far a model can be trusted.

    Attributes
    ----------
    explained_variance
        1 − relative_error².
    core_consistency
        In percent; None where it has no meaning, and `core_consistency_note` then says why.
    degenerate_components
        Indices of components that mostly cancel one another.
    starts_at_best
        How many starts ended at the best error.
    start_agreement
        The mean factor match score of those starts against the best; None if it stands alone.
    outliers
        For each mode, the positions of the slices that are clear outliers.
    """

    explained_variance: float
    core_consistency: float | None
    core_consistency_note: str | None
    degenerate_components: tuple[int, ...]
    starts_at_best: int
    start_agreement: float | None
    outliers: tuple[tuple[int, ...], ...] = ()


def diagnose(
    survey: Survey, model: Model, starts: Sequence[Start], standings: Sequence[float] = ()
) -> Diagnostics:
    """For a model with unit columns, and weights in units of ‖Y‖.

    Starts are compared by their `standings`, which by default are their relative errors.
    """
    (consistency, note), relative_error = survey.consistency, survey.relative_error
    at_best = _starts_at_best(starts, standings or [start.relative_error for start in starts])
    matches = at_best[1:]
    return Diagnostics(
        explained_variance=float(1 - relative_error * relative_error),
        core_consistency=consistency,
        core_consistency_note=note,
        degenerate_components=_degenerate_components(model, relative_error),
        starts_at_best=len(at_best),
        start_agreement=statistics.fmean(matches) if matches else None,
    )


def _starts_at_best(starts: Sequence[Start], errors: Sequence[float]) -> list[float]:
    """The matches of the starts that ended at the best error, the best one's first."""
    pairs = zip(errors, starts, strict=True)
    ranked = sorted((error, -start.match) for error, start in pairs if math.isfinite(error))
    return [-m for e, m in ranked if e <= (1 + _SAME_ERROR) * ranked[0][0] or e < _ZERO_ERROR]


def _degenerate_components(model: Model, relative_error: float) -> tuple[int, ...]:
    if not is_finite(model):
        return ()
    # Beside a large baseline, components that are far smaller than the data still matter.
    (kept,) = np.nonzero(np.abs(model.weights) > np.clip(relative_error, *_NEGLIGIBLE_WEIGHTS))
    if len(kept) < 2:
        return ()
    congruences = np.ones((len(kept), len(kept)))
    for factor in model.factors:
        columns = np.asarray(factor[:, kept], float)
        congruences *= columns.T @ columns
    weights = model.weights[kept] / np.abs(model.weights).max()
    products = congruences * np.outer(weights, weights)
    exact = relative_error < _EXACT_ERROR * np.minimum(np.abs(model.weights[kept]), 1)
    found = _in_cancelling_groups(products, np.where(exact, _CANCELLED_IF_EXACT, _CANCELLED))
    found |= ((congruences < OPPOSED) & ~(exact | exact[:, None])).any(axis=1)
    return tuple(kept[found].tolist())


def _in_cancelling_groups(products: Array, fractions: Array) -> Array:
    found = np.zeros(len(products), bool)
    # Along a component's own direction, only those that oppose it can shorten the sum.
    opposed = -np.minimum(products, 0).sum(axis=1) > (1 - fractions) * products.diagonal()
    for leader in np.flatnonzero(opposed).tolist():
        found[_cancelling_group(products, leader, fractions[leader])] = True
    return found


def _cancelling_group(products: Array, leader: int, fraction: float) -> list[int]:
    """A group led by its largest member, whose sum is below `fraction` of it; or an empty list.

    `products` holds the components' inner products. The group grows by the component that most
    opposes its sum so far. Once it qualifies, newcomers count only if they halve the sum again.
    """
    leading = products[leader, leader]
    free = products.diagonal() <= leading
    free[leader] = False
    members, found = [leader], 0
    with_sum, square, goal = products[leader].copy(), leading, fraction**2 * leading
    # Below the floor, the square of the sum is lost in rounding.
    while len(members) < _LARGEST_GROUP and square > 1e-13 * leading:
        newcomer = int(np.where(free, with_sum, np.inf).argmin())
        if not free[newcomer] or with_sum[newcomer] >= 0:
            break
        square += 2 * with_sum[newcomer] + products[newcomer, newcomer]
        with_sum += products[newcomer]
        free[newcomer] = False
        members.append(newcomer)
        if square < goal:
            found, goal = len(members), square / 4
    return members[:found]
