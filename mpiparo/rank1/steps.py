"""One iteration of each best rank-1 method, for a batch of problems.

A step takes a target and unit vectors, one array of shape (B, K, I_n) per mode, and returns
nonnegative weights of shape (B, K) with new unit vectors.
"""

from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.r1lm import r1lm_step
from mpiparo.rank1.roro import roro_step
from mpiparo.rank1.target import Target
from mpiparo.rank1.vectors import unit

__all__ = ["STEPS", "Step", "als_step", "r1lm_step", "roro_step"]

Step: TypeAlias = Callable[[Target, Sequence[Array]], tuple[Array, list[Array]]]


def als_step(
    target: Target, vectors: Sequence[Array], nonneg: Collection[int] = ()
) -> tuple[Array, list[Array]]:
    """One sweep of ALS (HOOI): each vector in turn becomes the best one given the others.

    The vectors of the modes in `nonneg` are the best without negative entries.
    """
    vectors = list(vectors)
    for mode, contracted in enumerate(target.sweep(vectors)):
        if mode in nonneg:
            weights, vectors[mode] = _nonnegative_unit(contracted)
        else:
            weights, vectors[mode] = unit(contracted, vectors[mode])
    return weights, vectors


def _nonnegative_unit(contracted: Array) -> tuple[Array, Array]:
    """The nonnegative unit vectors closest in direction, and their nonnegative weights."""
    positive = np.maximum(contracted, 0.0)
    weights, vectors = unit(positive, positive)
    if not weights.all():
        # The axis of the least negative entry gives later modes the best chance to recover.
        dead = np.nonzero(weights == 0)
        vectors[(*dead, contracted[dead].argmax(axis=-1))] = 1.0
    return weights, vectors


STEPS: dict[str, Step] = {"als": als_step, "r1lm": r1lm_step, "roro": roro_step}
