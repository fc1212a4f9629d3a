"""A penalty on the L1 norm of a mode's vectors."""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.constraints.free import Columnwise


@dataclass(frozen=True)
class Lasso(Columnwise):
    """The penalty is rate · ‖a‖₁². Being a square, it grows with the data as the loss does."""

    rate: float
    signed: bool
    penalised = True

    def roughness(self, vectors: Array) -> Array:
        return self.rate * np.abs(vectors).sum(axis=-1) ** 2

    def project(self, vectors: Array) -> Array:
        return vectors if self.signed else np.maximum(vectors, 0)

    def columns(self, target: Array, curvature: Array, old: Array) -> Array:
        """A soft threshold, at the rate times the L1 norm of what it leaves."""
        sizes = np.abs(self.project(target))
        order = np.argsort(-sizes, axis=-1)
        reach = self.rate / np.broadcast_to(curvature, sizes.shape)
        pulls, reaches = (
            np.take_along_axis(own, order, -1).cumsum(axis=-1) for own in (reach * sizes, reach)
        )
        threshold = (pulls / (1 + reaches)).max(axis=-1, keepdims=True)
        return np.sign(target) * np.maximum(sizes - threshold, 0) / curvature + 0.0
