"""From an open input to the tensor that solvers see: checked, masked and scaled. Collective."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, extent, within
from mpiparo.data.dense import Dense
from mpiparo.data.grid import Grid
from mpiparo.data.opening import Input
from mpiparo.data.tensor import norm_of
from mpiparo.errors import InputError
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.parallel.team import Team

# Within these powers of two, squares and their sums stay far from overflow and underflow.
_SAFE_EXPONENT = {"float64": 200, "float32": 24}
# Weights can exceed the data's norm, so that must stay some way below 2¹⁰²⁴.
_LARGEST_NORM_EXPONENT = 1010


def load(
    data: Input,
    missing_value: float | None,
    dtype: str,
    grid: Grid,
    team: Team,
    companions: Collection[Array] = (),
    to_change: bool = False,
    room: Array | None = None,
) -> Dense:
    """Read this process's block. `team` holds the tensor: all who read, or each of them alone.

    Entries are missing where one of the block's `companions` is zero. A block `to_change` is never
    the caller's own array. With `room` for the whole tensor, the block is a view of that.
    """
    complete = missing_value is None and all(own.all() for own in companions)
    block = _borrowed(data, dtype) if complete and not to_change else None
    observed, exponent = None, 0
    if block is None:
        box = grid.box(team.index)
        with data.team.together():
            block = np.empty(extent(box), dtype) if room is None else room[box]
        reader = _BlockReader(data, grid, box, missing_value, block)
        for own in companions:
            reader.hide(box, own == 0)
        if exponent := safe_exponent(reader.read(0), dtype):
            reader.read(exponent)
        observed = reader.gaps()
    return Dense(
        block, grid, team, observed=observed, room=room, **scaling(data, block, team, exponent)
    )


def safe_exponent(peak: float, dtype: str) -> int:
    """The power of two to divide data of this largest magnitude by."""
    exponent = math.frexp(peak)[1]
    return exponent if abs(exponent) > _SAFE_EXPONENT[dtype] else 0


def scaling(data: Input, block: Array, team: Team, exponent: int) -> dict[str, Any]:
    """The fields of `TensorData` that bring these stored entries to unit norm."""
    norm = norm_of(block, team)
    with data.team.together():
        check_norm(data.name, norm, exponent)
    return {"norm": norm or 1.0, "exponent": exponent, "is_zero": norm == 0}


def check_norm(name: str, norm: float, exponent: int) -> None:
    """Not collective, like the two below."""
    if math.frexp(norm)[1] + exponent > _LARGEST_NORM_EXPONENT:
        raise InputError(
            f"{name} has values so large that a model's weights would overflow. Scale it "
            "down, or give --missing-value if they mark missing entries."
        )


def largest_magnitude(name: str, box: Box, values: Array) -> float:
    """That of a box's values, which must be finite."""
    if math.isfinite(peak := max(float(values.max()), -float(values.min()))):
        return peak
    first = np.argwhere(np.isinf(values.astype(float)))[0]
    position = ", ".join(str(side.start + i) for side, i in zip(box, first, strict=True))
    raise InputError(
        f"{name} is infinite at index ({position}), counted from 0. Correct such "
        "entries, or mark them as missing with NaN, a mask or --missing-value."
    )


def all_missing(name: str) -> InputError:
    return InputError(
        f"every entry of {name} is missing. Check the data, the missing "
        "value, and that the mask is true where entries are observed."
    )


def _borrowed(data: Input, dtype: str) -> Array | None:
    """The caller's own array, if it can serve as it is. Small ones are copied, into C order."""
    array = data.source.array
    if array is None or data.team.size > 1 or array.dtype != dtype or array.size <= TILE:
        return None
    if not (array.flags.forc and array.flags.aligned):
        return None
    peak = float(np.maximum(array.max(), -array.min()))
    return array if math.isfinite(peak) and not safe_exponent(peak, dtype) else None


class _BlockReader:
    def __init__(
        self, data: Input, grid: Grid, box: Box, missing_value: float | None, block: Array
    ) -> None:
        self._data, self._grid, self._box, self._missing_value = data, grid, box, missing_value
        self._observed: Array | None = None
        self.block = block

    def read(self, exponent: int) -> float:
        """Fill the block with the data over 2**exponent; return the data's largest magnitude."""
        peaks = [0.0]

        def take(box: Box, values: Array) -> None:
            values = self._observed_part(box, values)
            peaks.append(largest_magnitude(self._data.name, box, values))
            if exponent:
                values = np.ldexp(values.astype(float), -exponent)
            self.block[within(box, self._box)] = values

        with np.errstate(over="ignore", under="ignore"):
            self._data.visit(self._grid, take)
        return self._data.team.largest(max(peaks))[0]

    def gaps(self) -> Array | None:
        """Where the block has data, or None if no process lacks any."""
        team, observed = self._data.team, self._observed
        some = self.block.size > 0 and (observed is None or bool(observed.any()))
        lacking, having = team.largest(observed is not None, some)
        with team.together():
            if not having:
                raise all_missing(self._data.name)
            if lacking and observed is None:
                observed = np.ones(self.block.shape, bool)
        return observed

    def _observed_part(self, box: Box, values: Array) -> Array:
        if values.dtype.kind == "f":
            self.hide(box, np.isnan(values))
        if self._missing_value is not None:
            # A Python float is compared in the data's precision, so -999.9 matches in float32.
            self.hide(box, values == self._missing_value)
        if self._observed is None:
            return values
        return np.where(self._observed[within(box, self._box)], values, 0)

    def hide(self, box: Box, hidden: Array) -> None:
        if hidden.any():
            if self._observed is None:
                self._observed = np.ones(self.block.shape, bool)
            self._observed[within(box, self._box)] &= ~hidden
