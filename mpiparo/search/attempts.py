"""When a start makes another attempt, and from which model. Everything here is collective."""

from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.constraints import are_bounds, by_mode, restricted
from mpiparo.objective.objective import Objective
from mpiparo.search.components import Components, diverging, runaway
from mpiparo.search.leftover import leftover, noise_share
from mpiparo.search.starts import START_SIZE, algebraic_model, has_algebraic_start, random_model
from mpiparo.search.swaps import swapped
from mpiparo.solvers.directions import loose, random_vectors
from mpiparo.solvers.state import State

# Attempts after the first begin in these ways, in turn.
_WAYS = _ALGEBRAIC, _RANDOM, _SWAPPED = range(3)
# Shares of the error: a fall that counts as a gain, and a difference within one minimum.
_GAIN, _SAME = 1e-3, 1e-4
_SAME_IF_LOOSE = 3e-4
# Where noise's best term has this share of its norm, a missing component cannot stand out.
_UNDECIDABLE = 0.25
_MISSES_IF_SOUND = 4
# A component stands out if it explains this many times what the best term of noise would. In
# planted trials, the weakest component of a shallow minimum explained up to 11 times as much.
_CLEAR = 12
# Where that term has this share of the noise, the tensor is small, and shallow minima are common.
_NOISY = 0.01
# Diverging components reach so small an error only where no best model of this rank exists.
_BORDER_ERROR = 1e-6


@dataclass(frozen=True)
class WhileInDoubt:
    """Go on while the best model's residual holds a strong term, until attempts stop paying.

    An attempt that lowers the error resets the count of misses. One from a random model that ends
    at the same error counts threefold, since it confirms the minimum. Differences below the
    user's `tol` never count.

    Sweeps alone can end in a shallow minimum, whose residual looks like noise. So `after_sweeps`
    a model needs confirming unless every component stands well out of that noise, and errors that
    are a little further apart are the same.
    """

    most_misses: int
    tol: float
    after_sweeps: bool = False

    def __call__(self, objective: Objective, state: State) -> Array:
        gained = state.best_error < (1 - max(_GAIN, self.tol)) * state.record
        margin = _SAME_IF_LOOSE if self.after_sweeps else _SAME
        same = state.error < (1 + max(margin, self.tol)) * state.record
        # Diverging components lower the error for ever, and that is no progress.
        endless = diverging(objective, state.best_weights)
        # Their errors differ with the iterations alone, so two such ends count as one.
        ends = (state.weights, state.vectors), (state.best_weights, state.best_vectors)
        alike = np.all([runaway(objective, *end) for end in ends], axis=0) & (state.attempt > 0)
        alike = objective.agree(alike)
        confirmed = same & (state.attempt % len(_WAYS) == _RANDOM) | alike
        gained &= ~(endless | alike)
        state.misses = np.where(gained, 0, state.misses + 1 + 2 * confirmed)
        state.record = state.best_error.copy()
        state.attempt += 1
        again = np.zeros(len(state), bool)
        floor = np.where(endless, _BORDER_ERROR, 0) + 100 * objective.precision
        if self.after_sweeps:
            floor = np.maximum(floor, _BORDER_ERROR)
        for start in np.flatnonzero(state.best_error > floor).tolist():
            if model := self._next(objective, state, start):
                (state.weights[start], state.vectors[start]), again[start] = model, True
        return again

    def _next(self, objective: Objective, state: State, start: int) -> tuple[Array, Array] | None:
        """The model for another attempt, if one is called for."""
        best = state.best_weights[start], state.best_vectors[start]
        error = state.best_error[start]
        # Keyed by the attempt, so that a run with another tolerance tries the same models.
        rng = np.random.default_rng([state.key[start], 0, state.attempt[start]])
        # A missing component's trace has both signs, since the others make up for it. A loss
        # may not allow a negative term, though.
        signed = objective.is_quadratic
        rules = by_mode(len(objective.shape)) if signed else loose(objective.constraints)
        # The last sweep has left what this needs, which the search of the residual will overwrite.
        components = Components.of(objective, *best) if self.after_sweeps else None
        found = leftover(objective, best, error, rng, rules)
        is_unclear = found.is_strong or noise_share(objective) >= _UNDECIDABLE
        if not (is_unclear or components):
            return None
        components = components or Components.of(objective, *best)
        sound = not (components.wasted(found.gain) | components.cancelling).any()
        if sound and not is_unclear and _stand_out(objective, components, error):
            return None
        affordable = min(self.most_misses, _MISSES_IF_SOUND) if sound else self.most_misses
        # However large the tensor, a dominant term is worth a random model and a swap.
        if state.misses[start] >= max(affordable, _MISSES_IF_SOUND * found.is_dominant):
            return None
        way = state.attempt[start] % len(_WAYS)
        if way == _RANDOM:
            return random_model(rng, objective, len(best[0]))
        if way == _ALGEBRAIC and has_algebraic_start(objective):
            return algebraic_model(rng, objective, best)
        if signed and restricted(objective.constraints):
            found = leftover(objective, best, error, rng, loose(objective.constraints))
        return swapped(objective, best, found, sweeps=15)[:2]


def _stand_out(objective: Objective, components: Components, error: float) -> bool:
    share = noise_share(objective)
    is_clear = share < _NOISY and components.losses.min() > _CLEAR * share * error**2
    return objective.agree(bool(is_clear and are_bounds(objective.constraints)))


@dataclass(frozen=True)
class UntilExact:
    """Redraw the heaviest third of the components, which are those that diverge if any do."""

    attempts: int

    def __call__(self, objective: Objective, state: State) -> Array:
        state.attempt += 1
        exact = state.best_error < max(1e-7, 100 * objective.precision)
        again = (state.attempt < self.attempts) & ~exact
        rank = state.weights.shape[1]
        for start in np.flatnonzero(again).tolist():
            heavy = np.argsort(-state.weights[start], kind="stable")[: -(-rank // 3)]
            rng, rules = state.generator(start), objective.constraints
            state.vectors[start, heavy] = random_vectors(rng, objective.data, len(heavy), rules)
            state.weights[start, heavy] = START_SIZE * rank**-0.5 * min(1, 10 * state.error[start])
        np.minimum(state.weights, 1, out=state.weights)
        return again
