"""Vectors with few entries that are not zero."""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.constraints.free import Columnwise


@dataclass(frozen=True)
class Few(Columnwise):
    """At most `count` of them."""

    count: int
    signed: bool

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        found = target / curvature if self.signed else np.maximum(target / curvature, 0)
        order = np.argsort(-found * target, axis=-1, kind="stable")
        np.put_along_axis(found, order[..., self.count :], 0, axis=-1)
        return found
