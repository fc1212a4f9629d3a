"""One iteration of each best rank-1 method, for a batch of problems.

A step takes a target and unit vectors, one array of shape (B, K, I_n) per mode, and returns
nonnegative weights of shape (B, K) with new unit vectors.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from mpiparo.arrays import Array
from mpiparo.rank1.r1lm import r1lm_step
from mpiparo.rank1.roro import roro_step
from mpiparo.rank1.target import Target
from mpiparo.rank1.vectors import unit

Unit: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
Step: TypeAlias = Callable[[Target, Sequence[Array]], tuple[Array, list[Array]]]


def als_step(
    target: Target, vectors: Sequence[Array], units: Sequence[Unit] = ()
) -> tuple[Array, list[Array]]:
    """One sweep of ALS (HOOI): each vector in turn becomes the best one given the others.

    Under constraints, `units` has each mode's own form of `unit`.
    """
    vectors = list(vectors)
    for mode, contracted in enumerate(target.mttkrp_sweep(vectors)):
        weights, vectors[mode] = (units[mode] if units else unit)(contracted, vectors[mode])
    return weights, vectors


STEPS: dict[str, Step] = {"als": als_step, "r1lm": r1lm_step, "roro": roro_step}
