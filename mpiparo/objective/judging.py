"""Putting a tensor under a loss and entry weights."""

import math

import numpy as np

from mpiparo.arrays import Array, tiles, whole
from mpiparo.data.dense import Dense
from mpiparo.data.sparse import Sparse
from mpiparo.errors import InputError
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.objective.counts import Counts, ListedPoisson
from mpiparo.objective.losses import SQUARES, Loss
from mpiparo.objective.losses.robust import FixedHuber
from mpiparo.objective.lossy import Lossy


def under_loss(plain: Dense, loss: Loss, entry_weights: Array | None) -> Dense:
    """The tensor as a loss and weights judge it. Collective."""
    if plain.is_zero or (loss == SQUARES and entry_weights is None):
        return plain
    return as_lossy(plain, loss, entry_weights)


def as_lossy(plain: Dense, loss: Loss, entry_weights: Array | None, norm: float = 0.0) -> Lossy:
    """Even under plain least squares. A `norm` replaces the data's own. Collective."""
    sums = np.zeros(4)
    for box in tiles(whole(plain.block.shape), TILE):
        y, seen = plain.block[box].astype(float), plain.seen(box)
        w = seen if entry_weights is None else seen * entry_weights[box]
        sums += seen.sum(), w.sum(dtype=float), (w * np.abs(y)).sum(), (w * y * y).sum()
    count, weight, *moments = plain.team.add(sums).tolist()
    kind: type[Lossy] = Lossy
    if isinstance(plain, Sparse) and not plain.has_gaps:
        ones = [np.ones((1, size)) for size in plain.shape]
        kind, loss = Counts, ListedPoisson()
        count = weight = float((plain.cell_sums(ones, 0) * ones[0]).sum())
    # Every entry of a new sample may be an outlier.
    weight = weight or 1.0
    magnitude, square = (moment / weight or 1.0 for moment in moments)
    loss = loss.for_data_over(plain.exponent)
    norm = norm or (plain.norm if loss.degree else 2 * math.sqrt(count))
    return kind(
        plain.block,
        plain.grid,
        plain.team,
        norm,
        plain.nodes,
        exponent=plain.exponent,
        plain=plain,
        loss=loss,
        entry_weights=entry_weights,
        curvature=loss.typical_curvature(magnitude, square) * weight / count,
        magnitude=magnitude,
        total_weight=weight,
        penalty_share=magnitude**2 / square if loss.needs_positive_model else 1.0,
        noise=loss.noise(magnitude, square, norm, count),
    )


def check_range(plain: Dense, loss: Loss) -> None:
    """Refuse data that the loss has no meaning for, with an entry's position. Not collective."""
    for box in tiles(whole(plain.block.shape), TILE) if math.isfinite(loss.lowest) else ():
        y = np.ldexp(plain.block[box].astype(float), plain.exponent)
        if len(bad := np.argwhere((y < loss.lowest) | (y > loss.highest))):
            index = [a.start + b.start + i for a, b, i in zip(plain.box, box, bad[0], strict=True)]
            if isinstance(plain, Sparse):
                index = [plain.indices(n)[box][bad[0, 0]] for n in range(len(plain.shape))]
            raise InputError(
                f"the data is {y[*bad[0]]:g} at index ({', '.join(map(str, index))}), counted "
                f"from 0, but --loss {loss} takes {loss.takes}. Correct such entries, mark them "
                "as missing, or choose another loss."
            )
    stored = loss.for_data_over(plain.exponent)
    if isinstance(stored, FixedHuber) and stored.threshold < 1e8 * np.finfo(plain.block.dtype).tiny:
        raise InputError(
            f"the threshold of --loss {loss} is far below the rounding of the data. Give it in "
            "the data's units, or use --loss absolute."
        )
    if not loss.degree and (plain.is_zero or plain.exponent):
        raise InputError(
            f"the data is zero throughout, which has no finite model under --loss {loss}. "
            "Check the data."
        )
