"""MTTKRPs of an array that is cut into one block per process.

An MTTKRP, or matricised tensor times Khatri-Rao product, contracts the tensor with the vectors of
all modes but one. It is most of the work of every method.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import pack, product_except
from mpiparo.kernels.unfolding import Unfolding
from mpiparo.parallel.team import Team
from mpiparo.rank1.target import Contractible


class Contracting(Contractible, Protocol):
    """MTTKRPs in any storage. Collective; every process gets the whole answer."""

    @property
    def capacity(self) -> int:
        """How many components are contracted at once."""

    @property
    def most_waiting(self) -> int:
        """How many components' sweeps may be left after their first mode, to go on later."""

    def mttkrp(self, vectors: Sequence[Array], mode: int) -> Array:
        """(B, K, I_n), for one mode."""

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        """Those of all modes, packed."""


@dataclass(frozen=True)
class Contractions:
    """Those of a dense array, times `scale`."""

    unfolding: Unfolding
    team: Team
    shape: Shape
    scale: float

    @property
    def capacity(self) -> int:
        return self.unfolding.capacity

    @property
    def most_waiting(self) -> int:
        return self.unfolding.most_waiting

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        for mode, part in enumerate(self.unfolding.mttkrp_sweep(vectors)):
            yield self._total(self._embed(part, mode))

    def mttkrp(self, vectors: Sequence[Array], mode: int) -> Array:
        return self._total(self._embed(self.unfolding.mttkrp(vectors, mode), mode))

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        parts = self.unfolding.mttkrps(vectors)
        return self._total(pack([self._embed(part, mode) for mode, part in enumerate(parts)]))

    def project(self, pairs: Sequence[Array]) -> Array:
        return self._total(self.unfolding.project(pairs))

    def _embed(self, part: Array, mode: int) -> Array:
        if part.shape[-1] == self.shape[mode]:
            return part
        padded = np.zeros((*part.shape[:-1], self.shape[mode]))
        padded[..., self.unfolding.box[mode]] = part
        return padded

    def _total(self, part: Array) -> Array:
        part *= self.scale
        return self.team.add(np.ascontiguousarray(part))


@dataclass(frozen=True)
class ByComponent(Contractions):
    """Each of `factor_team` has the whole array, and contracts it with some of the components."""

    factor_team: Team

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        count = vectors[0].shape[1]
        mine = [vector[:, self.factor_team.mine(count)] for vector in vectors]
        for mode, part in enumerate(super().mttkrp_sweep(mine)):
            yield self.factor_team.joined(part, 1, count)
            mine[mode] = vectors[mode][:, self.factor_team.mine(count)]

    def mttkrps(self, vectors: Sequence[Array]) -> Array:
        count = vectors[0].shape[1]
        mine = super().mttkrps([vector[:, self.factor_team.mine(count)] for vector in vectors])
        return self.factor_team.joined(mine, 1, count)


@dataclass(frozen=True)
class Difference:
    """An array less one CP model, (R,) and (R, I_n) a mode, contracted but never formed."""

    array: Contractible
    weights: Array
    parts: Sequence[Array]

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        cosines = [vector @ part.T for vector, part in zip(vectors, self.parts, strict=True)]
        for mode, contracted in enumerate(self.array.mttkrp_sweep(vectors)):
            yield contracted - (product_except(cosines, mode) * self.weights) @ self.parts[mode]
            cosines[mode] = vectors[mode] @ self.parts[mode].T
