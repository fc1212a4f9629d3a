"""The augmented Lagrangian that draws the profiles to nonnegative values. Collective."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.solvers.parafac2.models import Models
from mpiparo.solvers.parafac2.sweep import Pull

# A profile whose score is zero is still held, by this share of what a component has on average.
_FLOOR = 0.01
# Profiles have unit length. A far larger shift would inflate B, and with it the scores.
_FURTHEST = 1.0
# Updates lie this share of the steps apart. At every step, momentum would make them circle.
_APART = 0.07


@dataclass(eq=False)
class Multipliers:
    """The penalty is Σ rates · min(profiles + shifts, 0)²."""

    data: Ragged
    rates: Array
    shifts: list[Array]
    steps: int = 0
    due: int = 0

    @classmethod
    def at(cls, data: Ragged, models: Models) -> Self:
        return cls(
            data, _rates(data, models), [np.zeros(own.shape) for own in models.profiles or ()]
        )

    def pull(self, models: Models) -> Pull:
        """A parabola that lies above the penalty, and touches it at these models."""
        goals = [np.maximum(models.profiles_of(k), -own) for k, own in enumerate(self.shifts)]
        return Pull(self.rates, goals)

    def penalties(self, models: Models) -> Array:
        sums = np.zeros(len(models))
        for k, group in enumerate(self.data.groups):
            below = np.minimum(models.profiles_of(k) + self.shifts[k], 0)
            sums += np.einsum("bknr,bknr,bkr->b", below, below, self.rates[:, group.places])
        return self.data.team.add(sums)

    def violations(self, models: Models) -> Array:
        """The root mean square length of the profiles' negative parts."""
        sums = np.zeros(len(models))
        for own in models.profiles or ():
            sums += np.square(np.minimum(own, 0)).sum(axis=(1, 2, 3))
        return np.sqrt(self.data.team.add(sums) / (self.data.count * models.scores.shape[2]))

    def update(self, models: Models) -> None:
        """After each step."""
        self.steps += 1
        if self.steps < self.due:
            return
        rates, self.due = _rates(self.data, models), self.steps + 1 + int(_APART * self.steps)
        for k, (group, shifts) in enumerate(zip(self.data.groups, self.shifts, strict=True)):
            np.minimum(shifts + models.profiles_of(k), 0, out=shifts)
            shifts *= (self.rates / rates)[:, group.places, None]
            np.maximum(shifts, -_FURTHEST, out=shifts)
        self.rates = rates

    def select(self, which: Array) -> Self:
        shifts = [own[which] for own in self.shifts]
        return dataclasses.replace(self, rates=self.rates[which], shifts=shifts)


def _rates(data: Ragged, models: Models) -> Array:
    """Each profile is held as firmly as its slice holds it."""
    sizes = data.squares[:, None]
    return np.minimum(models.scores**2, sizes) + _FLOOR * sizes / models.scores.shape[2] + 1e-30
