"""Solving (JᵀJ + shift·I) p = g for a batch of CP models, from their factors alone.

With factors A_n (R × I_n), G_n = A_n A_nᵀ, and Γ the elementwise product of the G that its
subscripts do not name,

    (JᵀJ p)_n = Γ_n p_n + (Σ_{m≠n} Γ_nm ∘ A_m p_mᵀ) A_n.
"""

import functools
import itertools
import operator

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels import normal
from mpiparo.kernels.factor_team import SOLO, FactorTeam
from mpiparo.kernels.packing import inner, pack, product_except, spans, unpack
from mpiparo.kernels.panels import Panels


def direct_size(shape: Shape, rank: int) -> int:
    """The unknowns of the dense system that `Hessian.solve` factorises."""
    return rank * (sum(shape) - max(shape))


class Hessian:
    """The shifted Gauss-Newton matrix at packed factors (B, R, ΣI_n); `shift` is (B, R).

    Each member of a `factor_team` holds the rows of some components. A direct solve needs them all.
    """

    def __init__(
        self, factors: Array, shape: Shape, shift: Array, factor_team: FactorTeam = SOLO
    ) -> None:
        self._shape, self._shift, self._rank = shape, shift, factors.shape[1]
        self._factor_team = factor_team
        self._mine, self._factors = factor_team.mine(self._rank), unpack(factors, shape)
        self._grams = [factor[:, self._mine] @ factor.mT for factor in self._factors]
        modes = range(len(shape))
        diagonal = shift[:, self._mine, None] * np.eye(self._rank)[self._mine]
        self._blocks = [product_except(self._grams, mode) + diagonal for mode in modes]
        self._couplings = {}
        for n, m in itertools.combinations(modes, 2):
            self._couplings[n, m] = self._couplings[m, n] = product_except(self._grams, n, m)

    def times(self, step: Array) -> Array:
        """The matrix times a packed step."""
        return self._whole(self._rows_times(step))

    def conjugate_gradients(
        self, gradient: Array, steps: Array | int, tolerance: float, free: Array | None = None
    ) -> Array:
        """An approximate solution in the `free` unknowns, in at most `steps` per start.

        The diagonal blocks are the preconditioner.
        """
        inverses, residual = self._inverses(), gradient[:, self._mine].copy()
        solution, direction, scaled = np.zeros((3, *residual.shape))
        free = None if free is None else free[:, self._mine]
        going, old = np.ones(len(gradient), bool), np.ones(len(gradient))
        for count in range(np.max(steps)):
            if free is not None:
                residual *= free
            parts, outs = unpack(self._whole(residual), self._shape), unpack(scaled, self._shape)
            for inverse, part, out in zip(inverses, parts, outs, strict=True):
                np.matmul(inverse, part, out=out)
            if free is not None:
                scaled *= free
            size = self._factor_team.add(inner(residual, scaled))
            if count == 0:
                enough = tolerance**2 * size
            going &= (size > enough) & (count < steps)
            if not going.any():
                break
            direction *= _ratio(size, old, going)
            direction += scaled
            image = self._rows_times(self._whole(direction))
            curvature = self._factor_team.add(inner(direction, image))
            going &= curvature > 0
            length = _ratio(size, curvature, going)
            solution += length * direction
            residual -= length * image
            old = size
        return self._whole(solution)

    def solve(self, gradient: Array) -> Array:
        """The exact solution. The longest mode, whose block is Γ ⊗ I, is eliminated first."""
        starts, rank = gradient.shape[:2]
        long = int(np.argmax(self._shape))
        others = [mode for mode in range(len(self._shape)) if mode != long]
        sizes = tuple(self._shape[mode] for mode in others)
        parts = unpack(gradient, self._shape)
        factor, inverse = self._factors[long], normal.inverse(self._blocks[long])
        # The coupling of unknown (i, r) to the long mode's (s, j) is link[i, r, s] · factor[r, j].
        link = np.concatenate([self._link(mode, long) for mode in others], axis=1)
        flat = link.reshape(starts, -1, rank)
        system = ((flat @ -inverse) @ flat.mT).reshape(starts, sum(sizes), rank, sum(sizes), rank)
        system *= self._grams[long][:, None, :, None, :]
        self._add_blocks(system, others)
        carried = factor @ (inverse @ parts[long]).mT
        right = pack([parts[mode] for mode in others]).mT - np.vecdot(link, carried[:, None])
        count = flat.shape[1]
        solved = normal.solved(
            system.reshape(starts, count, count).mT, right.reshape(starts, count, 1)
        ).reshape(right.shape)
        step = unpack(solved.mT, sizes)
        returned = (link * solved[..., None]).sum(axis=1).mT @ factor
        step.insert(long, inverse @ (parts[long] - returned))
        return pack(step)

    def _whole(self, rows: Array) -> Array:
        return self._factor_team.joined(rows, 1, self._rank)

    def _rows_times(self, step: Array) -> Array:
        parts, image = unpack(step, self._shape), np.empty_like(step[:, self._mine])
        crossed = [a[:, self._mine] @ p.mT for a, p in zip(self._factors, parts, strict=True)]
        for n, out in enumerate(unpack(image, self._shape)):
            terms = (self._couplings[n, m] * cross for m, cross in enumerate(crossed) if m != n)
            np.add(self._blocks[n] @ parts[n], sum(terms, next(terms)) @ self._factors[n], out=out)
        return image

    def _inverses(self) -> list[Array]:
        """This member's rows of the diagonal blocks' inverses."""
        if self._factor_team is SOLO:
            return [normal.inverse(block) for block in self._blocks]
        products = [Panels.gram(factor, self._factor_team) for factor in self._factors]
        columns = np.eye(self._rank)[None, :, self._mine].repeat(len(self._shift), axis=0)
        inverses = []
        for mode in range(len(products)):
            block = functools.reduce(operator.mul, products[:mode] + products[mode + 1 :])
            inverses.append(block.factorised(self._shift).solve(columns).mT)
        return inverses

    def _link(self, n: int, m: int) -> Array:
        """Γ_nm[r, s] A_n[s, i] as (B, i, r, s)."""
        return self._couplings[n, m][:, None] * self._factors[n].mT[:, :, None, :]

    def _add_blocks(self, system: Array, modes: list[int]) -> None:
        runs = dict(zip(modes, spans(tuple(self._shape[mode] for mode in modes)), strict=True))
        for mode, span in runs.items():
            diagonal = np.einsum("biris->birs", system[:, span, :, span])
            diagonal += self._blocks[mode][:, None]
        for n, m in itertools.permutations(modes, 2):
            columns = self._factors[m][:, None, :, :, None]
            system[:, runs[n], :, runs[m]] += self._link(n, m)[:, :, :, None] * columns


def _ratio(numerator: Array, denominator: Array, where: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros(len(where)), where=where)[:, None, None]
