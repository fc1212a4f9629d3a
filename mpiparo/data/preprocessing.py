"""Centring across modes and scaling within modes (Bro and Smilde, 2003), in place.

Centring across a mode subtracts each fibre's mean along it. Scaling within a mode divides each of
its slices by their root mean square. Neither spoils a CP structure. All centring comes first, and
the modes take their turns in ascending order. Gaps are left out of every mean.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array, Box, whole
from mpiparo.data.dense import Dense
from mpiparo.data.gappy import Gappy
from mpiparo.data.loading import sum_of_squares
from mpiparo.data.slices import readings, slice_squares
from mpiparo.errors import InputError


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """By mode: offsets with a size of 1 there, NaN for a fibre without data; and (I_n,) scales."""

    offsets: Mapping[int, Array] = field(default_factory=dict)
    scales: Mapping[int, Array] = field(default_factory=dict)

    def restore(self, values: Array, box: Box) -> Array:
        """Turn a box of prepared values into the data's units, in place."""
        for mode, scales in self.scales.items():
            values *= _along(scales[box[mode]], mode, len(box))
        for mode, offsets in self.offsets.items():
            values += offsets[_across(box, mode)]
        return values

    def restore_at(self, values: Array, indices: Array) -> Array:
        """The same, for the entries at (n, N) indices."""
        for mode, scales in self.scales.items():
            values *= scales[indices[:, mode]]
        for mode, offsets in self.offsets.items():
            values += offsets[*(indices * (np.arange(offsets.ndim) != mode)).T]
        return values


def _across(box: Box, mode: int) -> Box:
    return (*box[:mode], slice(0, 1), *box[mode + 1 :])


def _along(values: Array, mode: int, order: int) -> Array:
    return values.reshape(-1, *(1,) * (order - mode - 1))


def check_modes(center: Sequence[int], scale: Sequence[int], shape: Sequence[int]) -> None:
    for flag, modes in ("--center", center), ("--scale", scale):
        if modes and max(modes) >= len(shape):
            raise InputError(
                f"{flag} names mode {max(modes)}, which a tensor of {len(shape)} modes does not "
                f"have. Count the modes from 0 to {len(shape) - 1}."
            )
    if lone := [mode for mode in center if shape[mode] == 1]:
        raise InputError(
            f"mode {lone[0]} has one index, so centring across it would leave nothing. "
            "Choose another mode."
        )


def preprocess(
    tensor: Dense, center: Sequence[int], scale: Sequence[int], known: Preprocessing | None = None
) -> tuple[Dense, Preprocessing]:
    """Change the tensor's block. What is `known` is used, and the rest is measured. Collective."""
    known, offsets, scales = known or Preprocessing(), {}, {}
    raw = slice_squares(tensor) if center and scale else None
    for mode in center:
        offsets[mode] = known.offsets[mode] if mode in known.offsets else _means(tensor, mode)
        tensor = _centred(tensor, mode, offsets[mode])
    if raw is not None:
        _clear_constant_slices(tensor, scale, raw)
    for mode in scale:
        scales[mode] = known.scales[mode] if mode in known.scales else _sizes(tensor, mode)
        divisors = np.ldexp(scales[mode], -tensor.exponent)[tensor.box[mode]]
        np.divide(tensor.block, _along(divisors, mode, len(tensor.shape)), out=tensor.block)
        tensor = dataclasses.replace(tensor, exponent=0)
    norm = math.sqrt(tensor.team.add(np.array([sum_of_squares(tensor.block)]))[0])
    return dataclasses.replace(tensor, norm=norm or 1.0, is_zero=not norm), Preprocessing(
        offsets, scales
    )


def _means(tensor: Dense, mode: int) -> Array:
    sums = np.zeros((2, *tensor.shape[:mode], 1, *tensor.shape[mode + 1 :]))
    for total, values in zip(
        sums, (tensor.block, tensor.seen(whole(tensor.block.shape))), strict=True
    ):
        total[_across(tensor.box, mode)] = values.sum(axis=mode, keepdims=True, dtype=float)
    totals, counts = tensor.team.add(sums)
    with np.errstate(invalid="ignore"):
        return np.ldexp(totals / counts, tensor.exponent)


def _centred(tensor: Dense, mode: int, offsets: Array) -> Dense:
    own, block = np.ldexp(offsets[_across(tensor.box, mode)], -tensor.exponent), tensor.block
    if np.isnan(offsets).any():
        tensor = _only(tensor, ~np.isnan(own))
    np.subtract(block, own, out=block, where=tensor.seen(whole(block.shape)))
    return tensor


def hide(tensor: Dense, slices: Mapping[int, Sequence[int]]) -> Dense:
    """Make gaps of some slices of some modes. `preprocess` then puts the norm right."""
    for mode, places in slices.items():
        kept = ~np.isin(np.arange(tensor.shape[mode]), places)
        tensor = _only(tensor, _along(kept[tensor.box[mode]], mode, len(tensor.shape)))
    return tensor


def _only(tensor: Dense, kept: Array) -> Dense:
    block = tensor.block
    observed = tensor.seen(whole(block.shape)) & kept
    block *= observed
    parts = block, tensor.grid, tensor.team, tensor.norm
    return Gappy(*parts, exponent=tensor.exponent, observed=observed)


def _clear_constant_slices(tensor: Dense, modes: Sequence[int], raw: list[Array]) -> None:
    """Centring leaves only rounding there, which scaling would blow up."""
    left = slice_squares(tensor)
    for mode in modes:
        constant = left[mode] <= (16 * tensor.precision) ** 2 * raw[mode]
        np.moveaxis(tensor.block, mode, 0)[constant[tensor.box[mode]]] = 0


def _sizes(tensor: Dense, mode: int) -> Array:
    sizes = np.sqrt(slice_squares(tensor)[mode] / np.maximum(readings(tensor)[mode], 1))
    return np.ldexp(np.where(sizes > 0, sizes, 1), tensor.exponent)
