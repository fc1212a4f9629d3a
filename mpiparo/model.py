"""The CP model and the record of how it was fitted, as plain data."""

import enum
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Shape


class StopReason(enum.StrEnum):
    """Why a run, or one start of it, ended."""

    CONVERGED = "converged"
    TARGET_ERROR = "target_error"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    SIGNAL = "signal"
    INTERRUPTED = "interrupted"


# The reasons that come from outside a run, which a checkpoint lets it go on from.
UNFINISHED = frozenset(
    {StopReason.TIME_LIMIT, StopReason.CALLBACK, StopReason.SIGNAL, StopReason.INTERRUPTED}
)


@dataclass(frozen=True, eq=False)
class Axis:
    """What the input said of a mode: its name, and a number or a text label for each index."""

    name: str | None = None
    values: Array | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Σ_r weights[r] factors[0][:, r] ∘ … ∘ factors[N-1][:, r]; unpacks as `weights, factors`.

    `axes` is empty, or has one entry per mode.
    """

    weights: Array
    factors: list[Array]
    axes: tuple[Axis, ...] = ()

    @property
    def shape(self) -> Shape:
        return tuple(len(factor) for factor in self.factors)

    @property
    def rank(self) -> int:
        return len(self.weights)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))


@dataclass(frozen=True, eq=False)
class History:
    """The course of the best start: one entry for its beginning, then one per iteration.

    `gamma_r` is NaN outside PARO's stages.
    """

    iteration: Array
    relative_error: Array
    seconds: Array
    stage: Array
    gamma_r: Array

    def __len__(self) -> int:
        return len(self.iteration)


@dataclass(frozen=True)
class Start:
    """The outcome of one start. `match` is its factor match score against the best start."""

    index: int
    relative_error: float
    iterations: int
    largest_weight: float
    stop_reason: StopReason
    match: float


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How far a model can be trusted.

    Attributes
    ----------
    explained_variance
        1 − relative_error².
    core_consistency
        In percent; None where it has no meaning, and `core_consistency_note` then says why.
    degenerate_components
        Indices of components that mostly cancel one another.
    starts_at_best
        How many starts ended at the best error.
    start_agreement
        The mean factor match score of those starts against the best; None if it stands alone.
    """

    explained_variance: float
    core_consistency: float | None
    core_consistency_note: str | None
    degenerate_components: tuple[int, ...]
    starts_at_best: int
    start_agreement: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Model):
    """A model with the record of its run: everything that a result file holds."""

    relative_error: float
    n_iter: int
    stop_reason: StopReason
    history: History
    starts: tuple[Start, ...]
    diagnostics: Diagnostics
    method: str
    layout: str
    processes: int
    seed: int
    seconds: float
    options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Progress:
    """What a callback is told. With several starts, it describes one of those that last moved.

    Attributes
    ----------
    best_error
        The lowest error so far, of any start.
    gamma_r
        NaN outside PARO's stages.
    """

    rank: int
    iteration: int
    relative_error: float
    best_error: float
    stage: str
    gamma_r: float
    seconds: float
    starts_done: int
    starts: int


def sign_mode(order: int, nonneg: Collection[int]) -> int:
    """The mode that carries each component's sign: the last that is free to be negative."""
    return max(set(range(order)) - set(nonneg), default=order - 1)


def normalized(
    weights: Array, factors: Sequence[Array], nonneg: Collection[int] = ()
) -> tuple[Array, list[Array]]:
    """The same model with unit columns and nonnegative, descending weights.

    In every mode but `sign_mode`, a column's entry of largest magnitude is positive. A zero column
    becomes a constant one, with zero weight.
    """
    weights = np.array(weights, dtype=float)
    columns = []
    for factor in factors:
        peaks = np.take_along_axis(factor, np.abs(factor).argmax(axis=0)[None], axis=0)[0]
        # Dividing by the peak fixes the sign and keeps the squares in range.
        scaled = np.divide(factor, peaks, out=np.ones(factor.shape), where=peaks != 0)
        lengths = np.linalg.norm(scaled, axis=0)
        columns.append(scaled / lengths)
        weights *= peaks * lengths
    columns[sign_mode(len(columns), nonneg)] *= np.where(weights < 0, -1.0, 1.0)
    order = np.argsort(-np.abs(weights), kind="stable")
    return np.abs(weights)[order], [np.ascontiguousarray(column[:, order]) for column in columns]
