"""A Tucker core seen in the full tensor's coordinates, where constraints on the factors apply."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.contractions import Contractions
from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.kernels.packing import inner, unpack
from mpiparo.parallel.team import ALONE, Team


@dataclass(frozen=True)
class _Lifted(Contractions):
    core: Core

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        bases = self.core.bases
        small = [vector @ basis.T for vector, basis in zip(vectors, bases, strict=True)]
        for mode, contracted in enumerate(super().mttkrp_sweep(small)):
            yield contracted @ bases[mode]
            small[mode] = vectors[mode] @ bases[mode].T

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        small = [vector @ basis.T for vector, basis in zip(vectors, self.core.bases, strict=True)]
        return self.core.lift(super().mttkrps(small))


@dataclass(frozen=True, eq=False, kw_only=True)
class Approximation(Dense):
    """Its errors are estimates of the full tensor's. They take what the core leaves out to be
    unrelated to the model, and come from Gram matrices, which resolve only half the digits."""

    core: Core

    @classmethod
    def of(cls, core: Core) -> Self:
        return cls(core.block, balanced_grid(core.data_shape, 1), ALONE, 1.0, core=core)

    @functools.cached_property
    def precision(self) -> float:
        return 1e-8

    @functools.cached_property
    def contractions(self) -> Contractions:
        own = self.core.contractions
        return _Lifted(own.unfolding, own.team, own.shape, own.scale, self.core)

    @property
    def factor_team(self) -> Team:
        return self.core.factor_team

    def errors(self, weights: Array, vectors: Array) -> Array:  # type: ignore[override]
        parts = unpack(vectors, self.shape)
        fit = inner(next(self.contractions.mttkrp_sweep(parts)), weights[..., None] * parts[0])
        energy = np.vecdot(weights, (self.overlaps(vectors) @ weights[..., None])[..., 0])
        return self._errors_after(weights, vectors, fit, energy)

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        return self._gradient_from_grams(weights, vectors)

    def filled(self, weights: Array, vectors: Array) -> Core:
        return self.core

    def _errors_after(self, weights: Array, vectors: Array, fit: Array, energy: Array) -> Array:
        # Huge weights must not pass rounding off as a good fit.
        return np.sqrt(np.maximum(1 - 2 * fit + energy, 1e-16 * np.vecdot(weights, weights)))
