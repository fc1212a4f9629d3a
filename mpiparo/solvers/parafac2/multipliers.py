"""The augmented Lagrangian that draws the profiles to nonnegative values. Collective."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.solvers.parafac2.models import Models
from mpiparo.solvers.parafac2.sweep import Pull

# A profile whose score is zero is still held, by this share of its slice's mean square.
_FLOOR = 0.01


@dataclass(eq=False)
class Multipliers:
    """The penalty is Σ rates · min(profiles + shifts, 0)²."""

    data: Ragged
    rates: Array
    shifts: list[Array]

    @classmethod
    def at(cls, data: Ragged, models: Models) -> Self:
        return cls(data, _rates(models), [np.zeros(own.shape) for own in models.profiles or ()])

    def pull(self, models: Models) -> Pull:
        """A parabola that lies above the penalty, and touches it at these models."""
        pairs = zip(models.profiles or (), self.shifts, strict=True)
        return Pull(self.rates, [np.maximum(own, -shifts) for own, shifts in pairs])

    def penalties(self, models: Models) -> Array:
        sums = np.zeros(len(models))
        for group, own, shifts in zip(
            self.data.groups, models.profiles or (), self.shifts, strict=True
        ):
            below = np.minimum(own + shifts, 0)
            sums += np.einsum("bknr,bknr,bkr->b", below, below, self.rates[:, group.places])
        return self.data.team.add(sums)

    def update(self, models: Models) -> None:
        rates = _rates(models)
        for group, own, shifts in zip(
            self.data.groups, models.profiles or (), self.shifts, strict=True
        ):
            np.minimum(shifts + own, 0, out=shifts)
            shifts *= (self.rates / rates)[:, group.places, None]
        self.rates = rates

    def select(self, which: Array) -> Self:
        shifts = [own[which] for own in self.shifts]
        return dataclasses.replace(self, rates=self.rates[which], shifts=shifts)


def _rates(models: Models) -> Array:
    """Each profile is held as firmly as its slice holds it."""
    squares = models.scores**2
    return squares + _FLOOR * squares.mean(axis=2, keepdims=True) + 1e-30
