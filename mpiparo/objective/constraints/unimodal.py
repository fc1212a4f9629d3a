"""Vectors that rise to one peak, and then fall."""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.constraints.free import Columnwise


@dataclass(frozen=True)
class Unimodal(Columnwise):
    nonneg: bool
    signed = False

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        found, curvature = target / curvature, np.broadcast_to(curvature, target.shape)
        if self.nonneg:
            found = np.maximum(found, 0)
        steps = np.diff(found)
        rises_again = (np.logical_or.accumulate(steps < 0, axis=-1) & (steps > 0)).any(axis=-1)
        for row in zip(*np.nonzero(rises_again), strict=True):
            found[row] = self._best(target[row], curvature[row])
        return found

    def fold(self, vectors: Array) -> Array:
        # The projection of noise would be flat, and so the same for every component.
        places = np.linspace(-1, 1, vectors.shape[-1])
        centres, widths = np.tanh(0.8 * vectors[..., :1]), 0.2 + 0.2 * np.abs(vectors[..., -1:])
        return np.exp(-(((places - centres) / widths) ** 2) / 2)

    def _best(self, target: Array, curvature: Array) -> Array:
        """A rising fit up to the best cut, and a falling one after it."""
        from scipy.optimize import isotonic_regression

        rising = _gains(target.tolist(), curvature.tolist(), self.nonneg)
        falling = _gains(target[::-1].tolist(), curvature[::-1].tolist(), self.nonneg)
        cut, found = int(np.add(rising, falling[::-1]).argmax()), target / curvature
        for side, increasing in (slice(0, cut), True), (slice(cut, None), False):
            if len(part := found[side]):
                part[...] = isotonic_regression(
                    part, weights=curvature[side], increasing=increasing
                ).x
        return np.maximum(found, 0) if self.nonneg else found


def _gains(targets: list[float], curvatures: list[float], nonneg: bool) -> list[float]:
    """Σ h a² for the best rising a of each length from 0, by pooling adjacent violators."""
    gains, pools = [0.0], [(-np.inf, 0.0, 0.0, 0.0)]
    for total, weight in zip(targets, curvatures, strict=True):
        while pools[-1][0] * weight > total:
            _, more, heavier, _ = pools.pop()
            total, weight = total + more, weight + heavier
        level = total / weight
        gain = pools[-1][3] + (0 if nonneg and level < 0 else level * total)
        pools.append((level, total, weight, gain))
        gains.append(gain)
    return gains
