"""Slices that a model describes badly, or that decide too much of it."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.model import Axis

# A slice's root mean square residual over the median slice's: enough alone, or with high leverage.
_FAR, _OFF = 4.0, 2.0
# High leverage is this many times the mean, R/I.
HIGH_LEVERAGE = 3.0
# At this leverage a slice has a component nearly to itself, which counts in a long enough mode.
_OWN_COMPONENT, _SLICES_A_COMPONENT = 0.9, 5
# The standard deviations by which the residual of few readings must exceed the usual.
_CLEAR = 6.0
_FEWEST_SLICES = 5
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


def clear_outliers(factor: Array, errors: Array, readings: Array, overall: float) -> list[int]:
    """Of one mode, from its slices' summed errors and their counts of readings."""
    rank, seen = factor.shape[1], readings > factor.shape[1]
    if seen.sum() < _FEWEST_SLICES or not _EXACT < overall < np.inf:
        return []
    freedom = np.maximum(readings - rank, 1)
    sizes = np.sqrt(errors / freedom)
    usual, influence = np.median(sizes[seen]), leverage(factor)
    clear = sizes > usual * (1 + _CLEAR / np.sqrt(2 * freedom))
    levered = influence > HIGH_LEVERAGE * rank / seen.sum()
    alone = (influence > _OWN_COMPONENT) & (seen.sum() >= _SLICES_A_COMPONENT * rank)
    return np.flatnonzero(clear & (sizes > np.where(levered, _OFF, _FAR) * usual) | alone).tolist()
