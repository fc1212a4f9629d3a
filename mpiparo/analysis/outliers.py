"""Slices that a model describes badly, or that decide too much of it.

Noise often grows with the signal, so a slice is compared with what slices of its size have.
"""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.model import Axis, Model
from mpiparo.objective.losses.squares import SQUARES, Loss

# High leverage is this many times the mean, R/I.
HIGH_LEVERAGE = 3.0
# A mixture is strange at this share of a high leverage, among the mixtures of lighter slices.
_STRANGE = 0.7
# The level, over the expected one, that then suffices.
_STRANGE_LEVEL = 1.7
# At this leverage a slice has a component nearly to itself, which counts in a long enough mode.
_OWN_COMPONENT, _SLICES_A_COMPONENT = 0.9, 5
# The standard deviations by which a slice's level must exceed the expected one.
_CLEAR = 6.0
_FEWEST_SLICES = 5
# A group's median must withstand a few outliers, which are often the largest slices.
_MOST_GROUPS, _GROUP = 8, 8
_MOST_PAIRED = 200
_EXACT = 1e-6


def leverage(factor: Array, rows: Array | None = None) -> Array:
    """a(AᵀA)⁺aᵀ for each row a of the factor A, or for other `rows` on its scale."""
    rows = factor if rows is None else rows
    if not np.isfinite(factor).all():
        return np.full(len(rows), np.nan)
    _, values, directions = np.linalg.svd(factor, full_matrices=False)
    kept = values > max(factor.shape) * np.finfo(float).eps * values[0]
    return ((rows @ directions[kept].T / values[kept]) ** 2).sum(axis=1)


def may_hold_samples(mode: int, axes: Sequence[Axis]) -> bool:
    """Along a measured axis, such as wavelengths, errors and leverage are uneven by nature."""
    axis = axes[mode] if axes else Axis()
    values = axis.values
    if mode == 0 or values is None or values.dtype.kind not in "iuf":
        return True
    # Small whole numbers only count the slices, as those do that `exclude` leaves behind.
    counting = values.dtype.kind != "f" and 0 <= values.min() <= values.max() <= 2 * len(values)
    return bool(counting) or "sample" in (axis.name or "").lower()


def slice_sizes(model: Model, mode: int) -> Array:
    """The norm of each of the model's slices, up to one factor."""
    gram = np.prod([f.T @ f for n, f in enumerate(model.factors) if n != mode], axis=0)
    scores = model.factors[mode] * (model.weights / (model.weights.max() or 1))
    return np.sqrt(np.maximum(np.vecdot(scores @ gram, scores), 0))


def clear_outliers(
    model: Model, mode: int, errors: Array, readings: Array, overall: float, loss: Loss
) -> list[int]:
    """From the slices' summed losses and their counts of readings."""
    rank, sizes = model.rank, slice_sizes(model, mode)
    (seen,) = np.nonzero((readings > rank) & (errors > 0))
    if len(seen) < _FEWEST_SLICES or not _EXACT < overall < np.inf or not sizes.max() > 0:
        return []
    freedom, sizes = readings[seen] - rank, np.maximum(sizes[seen], 1e-9 * sizes.max())
    levels = (np.log(errors[seen]) - np.log(freedom)) / 2
    high = HIGH_LEVERAGE * rank / len(seen)
    is_heavy = leverage(model.factors[mode])[seen] > high
    # A slice that is merely large decides much, but does not mislead. One of a strange mixture may.
    mixtures = model.factors[mode][seen] / np.maximum(sizes, np.median(sizes))[:, None]
    is_strange = is_heavy & (leverage(mixtures[~is_heavy], mixtures) > _STRANGE * high)
    excess = levels - _expected(np.log(sizes), levels, ~is_heavy, is_strange, loss)
    spread = 1.48 * np.median(np.abs(excess))
    # The loss of a yes or no varies half as much as a squared residual does.
    is_clear = excess > np.log1p(_CLEAR / np.sqrt((4 if loss.in_logits else 2) * freedom))
    # Beyond the level of least squares, a wide spread among the others is no excuse.
    least = np.clip(_CLEAR * spread, np.log(loss.outlying_level), np.log(SQUARES.outlying_level))
    is_far = excess > np.where(is_strange, min(least, np.log(_STRANGE_LEVEL)), least)
    alone = (leverage(mixtures) > _OWN_COMPONENT) & (len(seen) >= _SLICES_A_COMPONENT * rank)
    return seen[is_clear & is_far | alone].tolist()


def _expected(sizes: Array, levels: Array, usual: Array, is_strange: Array, loss: Loss) -> Array:
    """Logarithms. The trend of the `usual` slices, bent through the medians of their groups.

    Beyond the largest group it goes on as steeply as the larger slices leave possible; or, for a
    strange slice, as steeply as they prove.
    """
    order = np.flatnonzero(usual)[np.argsort(sizes[usual], kind="stable")]
    larger = order[min(len(order) // 2, max(0, len(order) - 2 * _GROUP)) :]
    trend = _slopes(sizes[order], levels[order], loss)[1]
    least, _, most = _slopes(sizes[larger], levels[larger], loss)
    groups = np.array_split(order, np.clip(len(order) // _GROUP, 1, _MOST_GROUPS))
    x, y = (
        np.array([np.median(v[own]) for own in groups]) for v in (sizes, levels - trend * sizes)
    )
    inner = np.interp(sizes, x, y) + trend * np.minimum(sizes, x[-1])
    return inner + np.where(is_strange, least, most) * np.maximum(sizes - x[-1], 0)


def _slopes(x: Array, y: Array, loss: Loss) -> Array:
    """Theil and Sen's slope between its bounds. Noise grows at most in step with the signal."""
    x, y = (values[:: 1 + len(x) // _MOST_PAIRED] for values in (x, y))
    run, rise, count = x[:, None] - x, y[:, None] - y, len(x)
    slopes = rise[run > 1e-9] / run[run > 1e-9]
    if not len(slopes):
        return np.array([0, 0, loss.degree / 2])
    doubt = min(0.5, np.sqrt((4 * count + 10) / (9 * count * (count - 1))))
    return np.clip(np.quantile(slopes, [0.5 - doubt, 0.5, 0.5 + doubt]), 0, loss.degree / 2)
