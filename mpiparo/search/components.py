"""What each component of a model contributes, and which are being wasted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.packing import grams, product_except, unpack
from mpiparo.objective.objective import Objective

# Two components cancel below this product of their cosines.
OPPOSED = -0.85
# Two components are one, doubled, if their cosines exceed this in all modes but one.
_PARALLEL = 0.98
# A component hides in the gaps if it is observed this much less than the data is.
_HIDDEN = 0.05
_DIVERGING = 100
_SWOLLEN = 3


@dataclass(frozen=True, eq=False)
class Components:
    """The R components of one model, the same on every process.

    Attributes
    ----------
    inverse
        Γ⁻¹, where Γ has the unit terms' inner products over the observed entries, weighted by the
        curvature of any loss.
    losses
        w_r²/(Γ⁻¹)_rr: by how much the squared error would rise without each, were the other
        weights fitted anew.
    likeness
        For each pair, the second lowest magnitude among the cosines of their vectors.
    hidden, cancelling
        Which lie almost wholly in the gaps, and which point against another.
    """

    inverse: Array
    losses: Array
    likeness: Array
    hidden: Array
    cancelling: Array

    @classmethod
    def of(cls, objective: Objective, weights: Array, vectors: Array) -> Self:
        """Collective."""
        gram = seen = objective.data.overlaps(vectors[None])[0]
        if not objective.datafit.is_quadratic:
            gram = objective.datafit.curvature(weights[None], vectors[None])[0]
        inverse = np.linalg.inv(gram + np.diag(1e-12 * gram.diagonal() + 1e-100))
        cosines = np.abs(grams(unpack(vectors, objective.shape)))
        found = cls(
            inverse,
            losses=weights**2 / np.abs(inverse.diagonal()),
            likeness=np.partition(cosines, 1, axis=0)[1] * (1 - np.eye(len(gram))),
            hidden=seen.diagonal() < _HIDDEN * objective.observed_share,
            cancelling=cancelling(vectors, objective.shape),
        )
        return objective.agree(found)

    def wasted(self, gain: float, parallel: float = _PARALLEL) -> Array:
        """Those that double another, hide, or explain under half of a new term's `gain`."""
        return (self.likeness > parallel).any(axis=1) | self.hidden | (2 * self.losses < gain)

    def dispensable(self) -> Array:
        """The one missed least, the less missed of the two most alike, and one that hides."""
        pair = np.array(np.unravel_index(self.likeness.argmax(), self.likeness.shape))
        chosen = self.losses.argmin(), pair[self.losses[pair].argmin()]
        return np.unique([*chosen, *np.flatnonzero(self.hidden)[:1]])


def cancelling(vectors: Array, shape: Shape) -> Array:
    """The components, of one model or of a batch, that point against another."""
    return product_except(grams(unpack(vectors, shape))).min(axis=-1) < OPPOSED


def runaway(objective: Objective, weights: Array, vectors: Array) -> Array:
    """The models of a batch in which a component that is larger than the data cancels another."""
    large = weights * np.sqrt(objective.observed_share) > 1
    return (large & cancelling(vectors, objective.shape)).any(axis=1)


def diverging(objective: Objective, weights: Array, times: float = _DIVERGING) -> Array:
    """The models of a batch with a component far larger than the data, where that is a fault."""
    is_large = weights.max(axis=1) * np.sqrt(objective.observed_share) > times
    return is_large & (not objective.datafit.loss.is_lenient)


def swollen(objective: Objective, weights: Array) -> Array:
    """The models whose Σw² is several times the data's squared norm."""
    return np.vecdot(weights, weights) * objective.observed_share > _SWOLLEN
