"""A few starts that move side by side until each has settled or fallen behind. Collective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.parafac2 import signs
from mpiparo.solvers.parafac2.descent import Descent
from mpiparo.solvers.parafac2.models import Models, Nonneg
from mpiparo.solvers.parafac2.starts import random_models

WINDOW, EXACT = 10, 1e-6
# The starts of a race whose scores begin positive, and of one whose signs are open.
_POSITIVE, _SIGNED = 3, 6
_EARLY_STEPS = 30
# The share of the error that a window gains once a start has settled.
_SETTLED = 2e-5
# A start is given up if it would need this many windows at its pace to draw level.
_HOPELESS = 100
_ROUGHLY_FEASIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class End:
    """Where a start ended. If a checkpoint tells of it, it has a `match` and no model."""

    error: float
    iterations: int
    reason: StopReason
    model: Models | None
    match: float = math.nan


class Race:
    """`record` is the lowest error of any start that has ended, and `enough` one that ends all.

    `traces` has the errors of the starts that are still moving, after each step.
    """

    def __init__(
        self,
        data: Ragged,
        rank: int,
        nonneg: Nonneg,
        is_signed: bool,
        rng: np.random.Generator,
        record: float,
        enough: float,
    ) -> None:
        self._nonneg, self._is_signed, self._enough = nonneg, is_signed, enough
        early, count = nonneg._replace(scores=not is_signed), _SIGNED if is_signed else _POSITIVE
        self.descent = Descent.begun(data, early, random_models(data, rank, count, early, rng))
        self.record, self.traces, self.ends = record, [self.descent.errors], list[End]()

    def steps(self, most: int) -> Iterator[int]:
        """Yields the leading start before each step."""
        for step in range(most + 1):
            yield int(self.descent.errors.argmin())
            if step == _EARLY_STEPS:
                self.descent.nonneg = self._nonneg
            flipped = self._flip(step)
            if step == most or (step and step % WINDOW == 0):
                if (over := self._end(step, flipped, step == most)).all():
                    return
                self.descent = self.descent.select(~over)
                self.traces = [own[~over] for own in self.traces]
            self.descent.step()
            self.traces.append(self.descent.errors)

    def _flip(self, step: int) -> Array:
        """Early flips keep the loadings from settling around wrong signs."""
        descent = self.descent
        is_due = self._is_signed and step % 2 == 0 if step < _EARLY_STEPS else step % WINDOW == 0
        if not (step and is_due and self._nonneg.leaves_signs_open):
            return np.zeros(len(descent.errors), bool)
        gains = signs.flip_gains(descent.data, descent.models)
        return descent.flip(gains - 1e-6 * descent.squares[:, None, None] - signs.ROUNDING)

    def _end(self, step: int, flipped: Array, is_last: bool) -> Array:
        errors = self.traces[-1]
        gain = np.abs(self.traces[-1 - min(step, WINDOW)] - errors)
        lowest = min(self.record, errors.min())
        settled = (gain <= _SETTLED * errors) & ~flipped | (errors < EXACT)
        settled &= self.descent.is_feasible(_ROUGHLY_FEASIBLE)
        is_hopeless = ~flipped & (errors - lowest > _HOPELESS * gain)
        over = (settled | is_hopeless) & (step >= _EARLY_STEPS)
        over |= is_last or (settled & (errors <= min(self._enough, lowest))).any()
        for k in np.flatnonzero(over).tolist():
            reason = StopReason.CONVERGED if settled[k] else StopReason.STALLED
            model = self.descent.models.without_profiles().select([k])
            self.ends.append(End(float(errors[k]), step, reason, model))
            self.record = min(self.record, float(errors[k]))
        return np.asarray(over)
