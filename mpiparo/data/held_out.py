"""Hiding a random share of a tensor's cells from a fit. Collective."""

import dataclasses
import functools

import numpy as np

from mpiparo.arrays import Array, tiles, within
from mpiparo.data.hashing import uniform, uniform_at
from mpiparo.data.sparse import Sparse
from mpiparo.data.speckled import Speckled
from mpiparo.data.tensor import TensorData, norm_of
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.parallel.team import Team

_FEWEST_GROUPS, _MOST_GROUPS = 50, 1000


def holding_out(
    tensor: TensorData, world: Team, share: float, seed: int, by_list_position: bool = False
) -> TensorData | None:
    """The tensor without those cells; None if either part would be all zero.

    Listed data with gaps loses the cells that it would lose if it were dense, unless its
    checkpoints are from a release that chose them `by_list_position`.
    """
    if not share:
        return None
    # The seed is offset so that a generated tensor's noise does not choose the entries.
    seed += 2**64
    if tensor.is_streamed:
        rest = tensor.changed(functools.partial(_hidden, share, seed)).measured()
        return None if rest.is_zero or rest.norm >= tensor.norm * (1 - 1e-12) else rest
    with world.together():
        if tensor.has_implicit_cells:
            groups, hidden = _speckles(tensor, share, seed)
            pairs = zip(groups, tensor.places(np.ones(tensor.block.shape, bool)), strict=True)
            covered = hidden[sum(own[index] for own, index in pairs) % len(hidden)]
            kept = ~covered
        elif tensor.is_listed and not by_list_position:
            places = tensor.places(np.ones(tensor.block.shape, bool))
            kept = uniform_at(tensor.shape, places, seed) >= share
        else:
            kept = _kept(tensor, share, seed)
        kept &= tensor.seen()
        block = np.multiply(tensor.block, kept, order="C")
    norm = norm_of(block, tensor.team)
    if not 0 < norm < tensor.norm * (1 - 1e-12):
        return None
    rest = dataclasses.replace(tensor, block=block, norm=norm)
    if not isinstance(rest, Sparse):
        return dataclasses.replace(rest, observed=kept)
    if not rest.among_zeros:
        return rest.with_gaps(kept)
    return Speckled.of(rest, groups, hidden, covered)


def _kept(tensor: TensorData, share: float, seed: int) -> Array:
    kept = np.empty(tensor.block.shape, bool)
    for box in tiles(tensor.box, TILE):
        kept[within(box, tensor.box)] = uniform(tensor.grid.shape, box, seed) >= share
    return kept


def _hidden(share: float, seed: int, piece: TensorData) -> TensorData:
    kept = _kept(piece, share, seed) & piece.seen()
    np.multiply(piece.block, kept, out=piece.block)
    return piece.replaced(observed=kept)


def _speckles(tensor: TensorData, share: float, seed: int) -> tuple[list[Array], Array]:
    """Groups of equal sizes, and the hidden remainders."""
    count = int(np.clip(1 / share, _FEWEST_GROUPS, _MOST_GROUPS))
    rng = np.random.default_rng(seed)
    groups = [rng.permutation(max(size, count))[:size] % count for size in tensor.shape]
    return groups, np.arange(count) < np.clip(round(share * count), 1, count - 2)
