"""Sweeps with Nesterov's momentum, for a batch of models. Collective.

A sweep that raises the error is undone, and the next begins without momentum. Nonnegative profiles
are reached by the method of multipliers, and the error then includes its penalty.
"""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.solvers.parafac2 import signs
from mpiparo.solvers.parafac2.models import Models, Nonneg, per_model
from mpiparo.solvers.parafac2.multipliers import Multipliers
from mpiparo.solvers.parafac2.sweep import sweep

_MOST_INERTIA = 0.995
_FEASIBLE = 1e-6


@dataclass(eq=False)
class Descent:
    """`run` counts each model's successes in a row. If `fixed`, A and B stay as they are."""

    data: Ragged
    nonneg: Nonneg
    models: Models
    previous: Models
    squares: Array
    run: Array
    multipliers: Multipliers | None
    fixed: bool

    @classmethod
    def begun(cls, data: Ragged, nonneg: Nonneg, models: Models, fixed: bool = False) -> Self:
        """After a first sweep. Data with gaps needs models with profiles."""
        has_profiles = models.profiles is not None
        multipliers = Multipliers.at(data, models) if nonneg.profiles and has_profiles else None
        models, squares = sweep(
            data, models, nonneg, multipliers.pull(models) if multipliers else None, fixed
        )
        if nonneg.profiles:
            multipliers = Multipliers.at(data, models)
        return cls(data, nonneg, models, models, squares, np.zeros(len(models)), multipliers, fixed)

    @property
    def errors(self) -> Array:
        return np.sqrt(self.squares)

    def step(self) -> None:
        old, multipliers = self.models, self.multipliers
        inertia = np.minimum(self.run / (self.run + 3), _MOST_INERTIA)
        moving = old if multipliers or self.data.has_gaps else old.without_profiles()
        ahead = moving.mapped(lambda a, b: a + per_model(inertia, a) * (a - b), self.previous)
        new, squares = sweep(
            self.data,
            ahead,
            self.nonneg,
            multipliers.pull(ahead) if multipliers else None,
            self.fixed,
        )
        rise = squares - self.squares
        if multipliers:
            rise += multipliers.penalties(new) - multipliers.penalties(old)
        kept = (rise <= 0) | (self.run == 0)
        if not kept.all():
            new = new.mapped(lambda a, b: np.asarray(np.where(per_model(kept, a), a, b)), old)
        self.models, self.previous = new, old
        self.squares, self.run = np.where(kept, squares, self.squares), (self.run + 1) * kept
        if multipliers:
            multipliers.update(new)

    def select(self, which: Array) -> Self:
        return dataclasses.replace(
            self,
            models=self.models.select(which),
            previous=self.previous.select(which),
            squares=self.squares[which],
            run=self.run[which],
            multipliers=self.multipliers and self.multipliers.select(which),
        )

    def flip(self, gains: Array) -> Array:
        """Negate in each slice the score that gains most, if any does; and say in which models."""
        chosen = (np.arange(gains.shape[2]) == gains.argmax(axis=2)[..., None]) & (gains > 0)
        changed = self.data.team.add(chosen.sum(axis=(1, 2), dtype=float)) > 0
        places = [group.places for group in self.data.groups]
        self.models = self.models.turned(np.where(chosen, -1, 1), places)
        self.run[changed] = 0
        return changed

    def settle_signs(self, noise: float) -> bool:
        """Whether a score of a single model has changed its sign. A positive one has the benefit of
        the doubt. `noise` is the variance of a reading, for a squared error of 1."""
        if not self.nonneg.leaves_signs_open:
            return False
        self.models = signs.upright(self.data, self.models, self.nonneg, self.fixed)
        self.run[:] = 0
        margin = signs.SURELY_NEGATIVE * noise * self.squares[0] + signs.ROUNDING
        gains = signs.flip_gains(self.data, self.models)
        return bool(self.flip(gains - margin * np.sign(self.models.scores))[0])

    def is_feasible(self, tol: float = _FEASIBLE) -> Array:
        """Where the negative parts of profiles that must have none are about this short."""
        if not self.multipliers:
            return np.ones(len(self.run), bool)
        return self.multipliers.violations(self.models) < tol
