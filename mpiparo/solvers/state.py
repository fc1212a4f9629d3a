"""The evolving state of a batch of starts, and what a solver must supply to advance it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.residue import Residue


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
    own
        The solver's variables. A checkpoint stores these, whatever they are.
    residue, misfit
        Tensor-sized, in blocks. Only the residue is stored: a misfit follows from its model.
    """

    start: Array
    key: Array
    weights: Array
    vectors: Array
    error: Array
    best_weights: Array
    best_vectors: Array
    best_error: Array
    iteration: Array
    steps: Array
    slot: Array
    mark: Array
    idle: Array
    own: dict[str, Array] = field(default_factory=dict)
    residue: Residue | None = None
    misfit: Array | None = None

    @classmethod
    def new(cls, start: Array, key: Array, weights: Array, vectors: Array) -> Self:
        """Starts that no stage has seen yet."""
        error, best, mark = np.full((3, len(start)), np.inf)
        iteration, steps, slot, idle = np.zeros((4, len(start)), np.int64)
        model, copy = (weights, vectors, error), (weights.copy(), vectors.copy(), best)
        return cls(start, key, *model, *copy, iteration, steps, slot, mark, idle)

    def __len__(self) -> int:
        return len(self.start)

    def arrays(self) -> dict[str, Array]:
        """Everything but the tensor-sized arrays, by name."""
        own = {f"own_{name}": array for name, array in self.own.items()}
        return {name: getattr(self, name) for name in _COMMON} | own

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        """The inverse of `arrays`."""
        own = {name[4:]: array for name, array in arrays.items() if name.startswith("own_")}
        return cls(*(arrays[name] for name in _COMMON), own=own)  # type: ignore[misc, arg-type]

    def select(self, which: Array) -> Self:
        """The starts marked true."""
        part = self.from_arrays({name: array[which] for name, array in self.arrays().items()})
        part.residue = None if self.residue is None else self.residue.select(which)
        part.misfit = None if self.misfit is None else self.misfit[which]
        return part

    def join(self, other: Self) -> Self:
        """Two batches of one stage, as one."""
        theirs = other.arrays()
        both = self.from_arrays(
            {name: np.concatenate([array, theirs[name]]) for name, array in self.arrays().items()}
        )
        if self.residue is not None and other.residue is not None:
            both.residue = self.residue.join(other.residue)
        if self.misfit is not None and other.misfit is not None:
            both.misfit = np.concatenate([self.misfit, other.misfit])
        return both

    def keep_best(self) -> None:
        """Remember the models that are the best of their start so far."""
        better = self.error < self.best_error
        np.copyto(self.best_error, self.error, where=better)
        np.copyto(self.best_weights, self.weights, where=better[:, None])
        np.copyto(self.best_vectors, self.vectors, where=better[:, None, None])

    def return_to_best(self) -> None:
        self.weights, self.vectors = self.best_weights.copy(), self.best_vectors.copy()

    def release(self) -> None:
        """Drop what belongs to the stage's solver. Collective."""
        if self.residue is not None:
            self.residue.close()
        self.own, self.residue, self.misfit = {}, None, None


_COMMON = [item.name for item in dataclasses.fields(State) if item.type is Array]


class Solver:
    """One method's iteration. Calls are collective, and treat each start as if it were alone."""

    def begin(self, tensor: Dense, state: State) -> None:
        """Set `state.error` and the solver's own variables, for the models in `state`."""
        raise NotImplementedError

    def step(self, tensor: Dense, state: State) -> None:
        """Advance the models and their errors by one iteration."""
        raise NotImplementedError

    def restore(self, tensor: Dense, state: State) -> None:
        """Rebuild what a checkpoint leaves out because it follows from the models."""

    def settled(self, state: State) -> Array:
        """Where the error has been idle for long enough to mean convergence."""
        return np.zeros(len(state), bool)
