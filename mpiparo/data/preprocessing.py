"""Centring across modes and scaling within modes (Bro and Smilde, 2003), in place.

Centring across a mode subtracts each fibre's mean along it. Scaling within a mode divides each of
its slices by their root mean square. Neither spoils a CP structure. All centring comes first, and
the modes take their turns in ascending order. Gaps are left out of every mean.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """By mode: offsets with a size of 1 there, NaN for a fibre without data; and (I_n,) scales."""

    offsets: Mapping[int, Array] = field(default_factory=dict)
    scales: Mapping[int, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.offsets or self.scales)

    def changes(self, mode: int) -> str | None:
        """The step that makes a mode's loadings differ from those of the data as it was read."""
        return "--scale" if mode in self.scales else "--center" if mode in self.offsets else None

    def of_factor(self, mode: int, factor: Array) -> Array:
        """What becomes of a mode's loadings, if they are in the data's units."""
        if mode in self.offsets:
            centred = factor - factor.mean(axis=0)
            # All that is left of a constant column is rounding.
            factor = centred * (np.abs(centred).max(axis=0) > 1e-13 * np.abs(factor).max(axis=0))
        return factor / self.scales[mode][:, None] if mode in self.scales else factor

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


def check_centring(center: Sequence[int], shape: Sequence[int]) -> None:
    if lone := [mode for mode in center if shape[mode] == 1]:
        raise InputError(
            f"mode {lone[0]} has one index, so centring across it would leave nothing. "
            "Choose another mode."
        )


def preprocess(
    tensor: TensorData,
    center: Sequence[int],
    scale: Sequence[int],
    known: Preprocessing | None = None,
) -> tuple[TensorData, Preprocessing]:
    """Change the tensor's block. What is `known` is used, and the rest is measured. Collective."""
    known, offsets, scales = known or Preprocessing(), {}, {}
    raw = tensor.slice_squares() if center and scale else None
    for mode in center:
        offsets[mode] = known.offsets[mode] if mode in known.offsets else _means(tensor, mode)
        tensor = tensor.changed(functools.partial(_centred, mode, offsets[mode]))
    if raw is not None:
        tensor = _without_constant_slices(tensor, scale, raw)
    for mode in scale:
        scales[mode] = known.scales[mode] if mode in known.scales else _sizes(tensor, mode)
        tensor = tensor.changed(functools.partial(_scaled, mode, scales[mode])).replaced(exponent=0)
    return tensor.measured(), Preprocessing(offsets, scales)


def _means(tensor: TensorData, mode: int) -> Array:
    sums = np.zeros((2, *tensor.shape[:mode], 1, *tensor.shape[mode + 1 :]))
    for piece in tensor.pieces():
        for total, values in zip(sums, (piece.block, piece.seen()), strict=True):
            total[_across(piece.box, mode)] += values.sum(axis=mode, keepdims=True, dtype=float)
    totals, counts = tensor.team.add(sums)
    with np.errstate(invalid="ignore"):
        return np.ldexp(totals / counts, tensor.exponent)


def _scaled(mode: int, scales: Array, tensor: TensorData) -> TensorData:
    divisors = tensor.along(mode, np.ldexp(scales, -tensor.exponent))
    np.divide(tensor.block, divisors, out=tensor.block)
    return tensor.replaced(exponent=0)


def _centred(mode: int, offsets: Array, tensor: TensorData) -> TensorData:
    own, block = np.ldexp(offsets[_across(tensor.box, mode)], -tensor.exponent), tensor.block
    if np.isnan(offsets).any():
        tensor = _only(tensor, ~np.isnan(own))
    np.subtract(block, own, out=block, where=tensor.seen())
    return tensor


def _only(tensor: TensorData, kept: Array) -> TensorData:
    observed = tensor.seen() & kept
    np.multiply(tensor.block, observed, out=tensor.block)
    return dataclasses.replace(tensor, observed=observed)


def _without_constant_slices(
    tensor: TensorData, modes: Sequence[int], raw: list[Array]
) -> TensorData:
    """Centring leaves only rounding there, which scaling would blow up."""
    left = tensor.slice_squares()
    constant = {mode: left[mode] <= (16 * tensor.precision) ** 2 * raw[mode] for mode in modes}

    def cleared(piece: TensorData) -> TensorData:
        for mode, own in constant.items():
            np.moveaxis(piece.block, mode, 0)[own[piece.box[mode]]] = 0
        return piece

    return tensor.changed(cleared)


def _sizes(tensor: TensorData, mode: int) -> Array:
    sizes = np.sqrt(tensor.slice_squares()[mode] / np.maximum(tensor.counts()[mode], 1))
    return np.ldexp(np.where(sizes > 0, sizes, 1), tensor.exponent)
