"""Hiding a random share of a tensor's cells from a fit. Collective."""

import dataclasses
import math

import numpy as np

from mpiparo.arrays import Array, tiles, whole, within
from mpiparo.data.dense import Dense
from mpiparo.data.gappy import Gappy
from mpiparo.data.hashing import uniform, uniform_at
from mpiparo.data.loading import sum_of_squares
from mpiparo.data.sparse import Incomplete, Sparse
from mpiparo.data.speckled import Speckled
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.parallel.team import Team

_FEWEST_GROUPS, _MOST_GROUPS = 50, 1000


def holding_out(
    tensor: Dense, world: Team, share: float, seed: int, by_list_position: bool = False
) -> Dense | None:
    """The tensor without those cells; None if either part would be all zero.

    Listed data with gaps loses the cells that it would lose if it were dense, unless its
    checkpoints are from a release that chose them `by_list_position`.
    """
    if not share:
        return None
    # The seed is offset so that a generated tensor's noise does not choose the entries.
    seed += 2**64
    with world.together():
        if isinstance(tensor, Sparse) and not tensor.has_gaps:
            groups, hidden = _speckles(tensor, share, seed)
            sums = sum(own[tensor.indices(mode)] for mode, own in enumerate(groups))
            kept = ~hidden[sums % len(hidden)]
        elif isinstance(tensor, Sparse) and not by_list_position:
            places = [tensor.indices(mode) for mode in range(len(tensor.shape))]
            kept = uniform_at(tensor.shape, places, seed) >= share
        else:
            kept = np.empty(tensor.block.shape, bool)
            for box in tiles(tensor.box, TILE):
                kept[within(box, tensor.box)] = uniform(tensor.grid.shape, box, seed) >= share
        kept &= tensor.seen(whole(kept.shape))
        block = np.multiply(tensor.block, kept, order="C")
    norm = math.sqrt(tensor.team.add(np.array([sum_of_squares(block)]))[0])
    if not 0 < norm < tensor.norm * (1 - 1e-12):
        return None
    if not isinstance(tensor, Sparse):
        return Gappy(block, tensor.grid, tensor.team, norm, exponent=tensor.exponent, observed=kept)
    rest = dataclasses.replace(tensor, block=block, norm=norm)
    if tensor.has_gaps:
        return Incomplete.of(rest, kept)
    common = {item.name: getattr(rest, item.name) for item in dataclasses.fields(Sparse)}
    return Speckled(**common, groups=groups, hidden=hidden)


def _speckles(tensor: Sparse, share: float, seed: int) -> tuple[list[Array], Array]:
    """Groups of equal sizes, and the hidden remainders."""
    count = int(np.clip(1 / share, _FEWEST_GROUPS, _MOST_GROUPS))
    rng = np.random.default_rng(seed)
    groups = [rng.permutation(max(size, count))[:size] % count for size in tensor.shape]
    return groups, np.arange(count) < np.clip(round(share * count), 1, count - 2)
