"""The evolving state of a batch of starts."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.solvers.paro.residue import Residue

_OWN = "own_"


@dataclass(eq=False)
class State:
    """A batch of B starts. Every array has B as its first size, and is whole on every process.

    Attributes
    ----------
    start, key
        Each start's number, and the seed of its later random choices.
    weights, vectors, error
        The present models, (B, R) and packed unit vectors (B, R, ΣI_n), and their errors.
    iteration, steps
        The iterations made in all, and in this stage.
    slot
        Where the journal keeps the start's history.
    mark, idle
        The error after the last gain that counted, and the iterations since.
    earlier
        The error when the present window of iterations began.
    next_swap
        The step from which a slow start may swap a component.
    attempt, record, misses
        The attempts that have ended, their lowest error, and how many in a row did not lower it.
    own
        The solver's record of its variables.
    residue
        PARO's, in either of its forms.
    """

    start: Array
    key: Array
    weights: Array
    vectors: Array
    best_weights: Array
    best_vectors: Array
    error: Array
    best_error: Array
    mark: Array
    earlier: Array
    record: Array
    iteration: Array
    steps: Array
    slot: Array
    idle: Array
    next_swap: Array
    attempt: Array
    misses: Array
    own: Any = None
    residue: Residue | None = None

    @classmethod
    def new(cls, start: Array, key: Array, weights: Array, vectors: Array) -> Self:
        """Starts that no stage has seen yet."""
        errors, counts = np.full((5, len(start)), np.inf), np.zeros((7, len(start)), np.int64)
        return cls(start, key, weights, vectors, weights.copy(), vectors.copy(), *errors, *counts)

    def __len__(self) -> int:
        return len(self.start)

    def arrays(self) -> dict[str, Array]:
        """Everything but the residue, by name."""
        own = {} if self.own is None else vars(self.own)
        return {name: getattr(self, name) for name in _COMMON} | {_OWN + k: own[k] for k in own}

    @staticmethod
    def names(variables: type) -> set[str]:
        """The keys of `arrays`, under a solver with this record."""
        return {*_COMMON, *(_OWN + item.name for item in dataclasses.fields(variables))}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], variables: Callable[..., Any]) -> Self:
        """The inverse of `arrays`."""
        own = {name.removeprefix(_OWN): a for name, a in arrays.items() if name.startswith(_OWN)}
        return cls(*(arrays[name] for name in _COMMON), own=variables(**own))  # type: ignore[misc, arg-type]

    def select(self, which: Array) -> Self:
        """The starts marked true."""
        part = self.from_arrays({k: a[which] for k, a in self.arrays().items()}, type(self.own))
        part.residue = None if self.residue is None else self.residue.select(which)
        return part

    def join(self, other: Self) -> Self:
        """Two batches of one stage, as one."""
        theirs = other.arrays()
        arrays = {name: np.concatenate([a, theirs[name]]) for name, a in self.arrays().items()}
        both = self.from_arrays(arrays, type(self.own))
        if self.residue is not None and other.residue is not None:
            both.residue = self.residue.join(other.residue)
        return both

    def with_vectors(self, change: Callable[[Array], Array]) -> Self:
        """The batch with a change to every array of packed vectors."""
        arrays = {name: change(a) if a.ndim == 3 else a for name, a in self.arrays().items()}
        return self.from_arrays(arrays, (lambda: None) if self.own is None else type(self.own))

    def keep_best(self) -> None:
        """Remember the models that are the best of their start so far."""
        better = self.error < self.best_error
        np.copyto(self.best_error, self.error, where=better)
        np.copyto(self.best_weights, self.weights, where=better[:, None])
        np.copyto(self.best_vectors, self.vectors, where=better[:, None, None])

    def generator(self, index: int) -> np.random.Generator:
        """Random numbers for one start at its present iteration, the same after a checkpoint."""
        return np.random.default_rng([self.key[index], self.iteration[index]])

    def release(self) -> None:
        """Drop what belongs to the stage's solver."""
        self.own, self.residue = None, None


_COMMON = [item.name for item in dataclasses.fields(State) if item.type is Array]
