"""PARO's overlap step: each term moves as far as its overlap with the others allows.

The paper divides the residue by R, in case all terms move the same way. All that the iteration
needs is ‖Σ Δx_r‖² ≤ Σ L_r ‖Δx_r‖². Here L_r = min(R, k h_r), where h_r estimates how many terms
overlap term r, and k follows the ratio that the steps turn out to have.
"""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Shape, chunks, share
from mpiparo.kernels.packing import lengths, pack, product_except, split_weights, unpack
from mpiparo.objective.constraints import Constraints, restricted
from mpiparo.objective.objective import Objective
from mpiparo.parallel.threads import on_threads, threads_for
from mpiparo.rank1.target import Contractible
from mpiparo.solvers.directions import projected
from mpiparo.solvers.paro.solver import ParoSolver, Schedule
from mpiparo.solvers.state import State

_FIRST_CAUTION = 4.0
# k is this many times the last ratio.
_MARGIN = 2.0
# The share by which k may fall in a step, and the steps that halve it: each overshoot lowers γ.
_RELIEF, _SETTLING = 0.05, 30
_RENEWAL = 10
# Inertia in the first steps would fling terms against one another, and into a swamp.
_WARMING = 6
_MOST_INERTIA = 0.7


@dataclass(eq=False)
class Overlap(Schedule):
    """h and k; the last terms before they were carried on; and the falling steps in a row."""

    overlaps: Array
    caution: Array
    previous: Array
    run: Array


class OverlapSolver(ParoSolver):
    variables = Overlap

    def begin(self, objective: Objective, state: State) -> Overlap:
        return Overlap(
            **vars(super().begin(objective, state)),
            overlaps=np.ones_like(state.weights),
            caution=np.full(len(state), _FIRST_CAUTION),
            previous=np.zeros_like(state.vectors),
            run=np.zeros(len(state), np.int64),
        )

    def _move(self, objective: Objective, state: State, own: Schedule, mu: Array) -> Array:
        assert isinstance(own, Overlap)
        # The first steps turn the vectors most.
        if (due := (state.steps % _RENEWAL == 0) | (state.steps < 3)).any():
            own.overlaps = np.where(due[:, None], overlaps(objective, state.vectors), own.overlaps)
        weights, vectors, error = state.weights, state.vectors, state.error
        divisors = np.minimum(weights.shape[1], own.caution[:, None] * own.overlaps)
        travelled = self._carry_on(objective, state, own, mu, divisors)
        moved = self._advance(objective, state, mu, measure=True)
        moved, allowed = objective.agree((moved, np.vecdot(own.overlaps, travelled)))
        # Within rounding of a solution, the ratio is noise.
        ratio = moved / (allowed + (10 * objective.precision) ** 2)
        fell = state.error < error
        overshot = ~fell & ~(ratio <= own.caution) & (divisors.min(axis=1) < weights.shape[1])
        relief = 1 - _RELIEF / (1 + state.steps / _SETTLING)
        least = np.maximum(relief * own.caution, 1 / own.overlaps.min(axis=1))
        own.caution = np.fmax(np.minimum(_MARGIN * ratio, weights.shape[1]), least)
        own.run = np.where(fell, own.run + 1, 0)
        if overshot.any():
            state.weights[overshot], state.vectors[overshot] = weights[overshot], vectors[overshot]
            self._advance(objective, state, None)
        return overshot

    def _carry_on(
        self, objective: Objective, state: State, own: Overlap, mu: Array, divisors: Array
    ) -> Array:
        """Make the rank-1 steps, go on past them, and return each term's ‖Δx_r‖²."""
        assert state.residue is not None
        shape, weights, vectors = objective.shape, state.weights, state.vectors
        state.weights, state.vectors = np.empty_like(weights), np.empty_like(vectors)
        travelled = np.empty_like(weights)
        run = np.where(state.steps >= _WARMING, own.run, 0)
        inertia = np.minimum(_MOST_INERTIA, run / (run + 3))[:, None, None]

        def update(f: Contractible, part: slice) -> None:
            old = weights[:, part], vectors[:, part]
            sizes, new = self._rank1_step(objective, f, part, mu, divisors[:, part], old)
            reached = pack([*new[:-1], new[-1] * sizes[..., None]])
            rules = tuple(rule.among(part) for rule in objective.constraints)
            found = _ahead(reached, own.previous[:, part], inertia, shape, rules)
            if not found[0].all():
                found = found[0], np.where(found[0][..., None] > 0, found[1], pack(new))
            own.previous[:, part] = reached
            state.weights[:, part], state.vectors[:, part] = found
            travelled[:, part] = squared_distances(old, found, shape)

        state.residue.solve(update, [state.weights, state.vectors, travelled, own.previous])
        return travelled


def _ahead(
    reached: Array, previous: Array, inertia: Array, shape: Shape, constraints: Constraints
) -> tuple[Array, Array]:
    ahead = reached - previous
    ahead *= inertia
    ahead += reached
    return split_weights(
        projected(ahead, shape, constraints) if restricted(constraints) else ahead, shape
    )


def squared_distances(old: tuple[Array, Array], new: tuple[Array, Array], shape: Shape) -> Array:
    """Between rank-1 terms. It comes from the vectors' differences, since cosines near 1 cancel."""
    apart = np.zeros_like(old[0])
    for versine in np.moveaxis(lengths(new[1] - old[1], shape) ** 2 / 2, -1, 0):
        apart += versine * (1 - apart)
    return (new[0] - old[0]) ** 2 + 2 * old[0] * new[0] * apart


def overlaps(objective: Objective, vectors: Array) -> Array:
    """h_r: the largest, over the modes, of the sum of squares of Γ's row r. Collective."""
    (starts, rank, indices), parts = vectors.shape, unpack(vectors, objective.shape)
    found, mine = np.empty((starts, rank)), objective.data.factor_team.mine(rank)
    count = threads_for((mine.stop - mine.start) * rank * indices)

    def fill(thread: int) -> None:
        own = share(mine, count, thread)
        for rows in chunks(own, 128):
            squares = [np.square(part[:, rows] @ part.mT) for part in parts]
            sums = [product_except(squares, mode).sum(axis=2) for mode in range(len(parts))]
            found[:, rows] = np.max(sums, axis=0)

    on_threads(fill, count)
    return objective.data.factor_team.joined(found[:, mine], 1, rank)
