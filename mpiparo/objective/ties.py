"""Modes that share one factor, up to the sign of each component's weight.

A model is taken to have the vectors of a group's first mode in all its modes, with the signs that
they have there. So starts and swaps need know nothing of ties.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack, unpack
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.datafit import FactorUpdate
from mpiparo.rank1.vectors import unit

# A sweep that treats all modes as free. Its outcome begins with the weights and the vectors.
Sweep: TypeAlias = Callable[[Array, Array, FactorUpdate], tuple[Array, ...]]


@dataclass(frozen=True, eq=False)
class Ties:
    constraints: Constraints
    groups: list[list[int]]

    @classmethod
    def of(cls, constraints: Constraints) -> Self | None:
        firsts = [rule.tied_to for rule in constraints]
        groups = [
            [mode for mode, own in enumerate(firsts) if own == first]
            for first in sorted({own for own in firsts if own is not None})
        ]
        return cls(constraints, groups) if groups else None

    def applied(self, vectors: Array, shape: Shape) -> Array:
        parts = unpack(vectors, shape)
        for group in self.groups:
            first = parts[group[0]]
            for mode, signs in zip(group, self._signs(parts, group), strict=True):
                parts[mode] = signs * first
        return pack(parts)

    def swept(
        self, sweep: Sweep, weights: Array, vectors: Array, shape: Shape, update: FactorUpdate
    ) -> tuple[Array, ...]:
        """One pass for each group, and a last for the other modes."""
        vectors = self.applied(vectors, shape)
        for group in self.groups:
            found, parts = _equations(sweep, weights, vectors), unpack(vectors, shape)
            weights = self._step(group, found, weights, parts, update)
            vectors = pack(parts)

        def of_the_others(mode: int, equations: Equations, old: Array) -> Array:
            return update(mode, equations, old) if self.constraints[mode].tied_to is None else old

        weights, vectors, *rest = sweep(weights, vectors, of_the_others)
        return weights, self.applied(vectors, shape), *rest

    def _step(
        self,
        group: list[int],
        found: dict[int, Equations],
        weights: Array,
        parts: list[Array],
        update: FactorUpdate,
    ) -> Array:
        """Change the group's `parts`, and return the new weights."""
        rule, old, signs = self.constraints[group[0]], parts[group[0]], self._signs(parts, group)
        factor = weights[..., None] * old
        mean = _mean([found[mode] for mode in group], signs)
        # All modes move at once, so each may go only its share of the way.
        new = update(group[0], mean.stiffened(np.full(len(old), len(group)), factor), factor.copy())
        along = np.vecdot(new, old)[..., None]
        turns = np.where((along < 0) & rule.signed, -1, 1)
        moved = unit(turns * new, old)[1]
        for mode, own in zip(group, signs, strict=True):
            parts[mode] = own * moved
        parts[group[-1]] *= turns
        return np.maximum(turns * along, 0)[..., 0]

    def _signs(self, parts: list[Array], group: list[int]) -> list[Array]:
        first, signed = parts[group[0]], self.constraints[group[0]].signed
        return [
            np.where((np.vecdot(parts[n], first) < 0) & signed, -1, 1)[..., None] for n in group
        ]


def _equations(sweep: Sweep, weights: Array, vectors: Array) -> dict[int, Equations]:
    """Those of every mode, at one and the same model."""
    found = {}

    def note(mode: int, equations: Equations, old: Array) -> Array:
        found[mode] = equations
        return old

    sweep(weights, vectors, note)
    return found


def _mean(modes: list[Equations], signs: list[Array]) -> Equations:
    """The mean of some modes' equations, for the factor of the first."""
    grams = []
    for equations, own in zip(modes, signs, strict=True):
        gram = equations.gram if equations.gram.ndim == 4 else equations.gram[..., None]
        grams.append(gram * (own * own.mT)[..., None])
    gram = sum(grams[1:], grams[0]) / len(modes)
    target = np.mean([e.target * own for e, own in zip(modes, signs, strict=True)], axis=0)
    return Equations(gram if gram.shape[3] > 1 else gram[..., 0], target, modes[0].factor_team)
