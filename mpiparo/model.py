"""The CP model, as plain data."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Shape


@dataclass(frozen=True, eq=False)
class Axis:
    """What the input said of a mode: its name, and a number or a text label for each index.

    `calendar` is that of a climate model's dates, such as "360_day", and otherwise None.
    """

    name: str | None = None
    values: Array | None = None
    calendar: str | None = None

    @property
    def summary(self) -> str:
        """The name, and the first and last value."""
        ends = None if self.values is None else f"{self.values[0]} to {self.values[-1]}"
        return ", ".join(part for part in (self.name, ends) if part) or "-"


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


def is_matrix(shape: Shape) -> bool:
    """Whether at most two modes have more than one index."""
    return sum(size > 1 for size in shape) <= 2


def orthogonalized(model: Model) -> Model:
    """The model of a matrix, rotated into its singular value decomposition."""
    left, right, *rest = np.argsort(np.negative(model.shape), kind="stable").tolist()
    weights = model.weights * np.prod([model.factors[mode][0] for mode in rest], axis=0)
    (p, first), (q, second) = (np.linalg.qr(model.factors[mode]) for mode in (left, right))
    u, values, v = np.linalg.svd((first * weights) @ second.T, full_matrices=False)
    factors = [np.ones((size, model.rank)) for size in model.shape]
    factors[left][:, : len(values)], factors[right][:, : len(values)] = p @ u, q @ v.T
    return Model(np.pad(values, (0, model.rank - len(values))), factors, model.axes)
