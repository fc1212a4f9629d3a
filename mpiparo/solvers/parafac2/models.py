"""A batch of PARAFAC2 models, as one process holds them."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mpiparo.arrays import Array


class Nonneg(NamedTuple):
    """Which parts of a model may not be negative."""

    scores: bool = False
    profiles: bool = False
    loadings: bool = False

    @property
    def leaves_signs_open(self) -> bool:
        """Whether a score can be negated together with its profile."""
        return not (self.scores or self.profiles)


@dataclass(frozen=True, eq=False)
class Models:
    """Every array has a first axis for the models of the batch.

    Attributes
    ----------
    loadings, blueprint
        A and B, with unit columns: (columns, R) and (R, R).
    scores
        The diagonal of D_k for each of this process's slices: (k, R).
    profiles
        P_k B for each group of slices: (k, n, R). None where they follow from the rest.
    """

    loadings: Array
    blueprint: Array
    scores: Array
    profiles: tuple[Array, ...] | None = None

    def __len__(self) -> int:
        return len(self.loadings)

    def mapped(self, change: Callable[..., Array], *others: "Models") -> Self:
        """With change(ours, theirs, …) in the place of each array."""
        batches: list[Models] = [self, *others]
        every = [(m.loadings, m.blueprint, m.scores, *(m.profiles or ())) for m in batches]
        loadings, blueprint, scores, *profiles = map(change, *every)
        return type(self)(
            loadings, blueprint, scores, None if self.profiles is None else tuple(profiles)
        )

    def select(self, which: Array | list[int]) -> Self:
        return self.mapped(lambda array: array[which])

    def profiles_of(self, group: int) -> Array:
        assert self.profiles is not None
        return self.profiles[group]

    def turned(self, signs: Array, places: Sequence[Array]) -> Self:
        """With scores and profiles times signs like the scores, for groups at these places."""
        profiles = self.profiles and tuple(
            self.profiles_of(k) * signs[:, own, None] for k, own in enumerate(places)
        )
        return dataclasses.replace(self, scores=self.scores * signs, profiles=profiles)

    def without_profiles(self) -> Self:
        return dataclasses.replace(self, profiles=None)


def per_model(values: Array, like: Array) -> Array:
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def polar(matrices: Array) -> Array:
    """The nearest with orthonormal columns."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right
