"""How far a fitted model can be trusted: core consistency, degeneracy and agreement of starts.

Core consistency (Bro and Kiers, 2003) compares the least-squares Tucker core G of the data, for
the model's factors, with the superdiagonal core I of ones: 100 (1 − ‖G − I‖² / R). The
pseudo-inverse of a Kronecker product is the Kronecker product of the pseudo-inverses, so
G = Y ×_0 A_0⁺ … ×_{N-1} A_{N-1}⁺, which is a sum over the blocks of Y. The weights go into A_0 and
the other factors have unit columns, as in `tlviz.model_evaluation.core_consistency(model, Y)`.
Missing entries take the model's values.

Degenerate components grow while their sum stays bounded. A group is reported when the norm of its
sum is below half that of its largest member. Unlike a comparison with the sum of all the squared
weights, this does not tighten as groups grow, so it passes Strassen's algorithm and its powers.
A pair is also reported at a congruence (the product of its cosines) below −0.85, which shows before
its weights have grown alike.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Box, chunks, tiles, whole
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.modes import times_modes
from mpiparo.kernels.packing import pack_columns
from mpiparo.kernels.rebuild import full_tensor, is_fortran
from mpiparo.model import Model
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.search.components import OPPOSED
from mpiparo.search.stopping import StopReason

# Every process holds and sends a whole core; this keeps it within 8 MiB.
_LARGEST_CORE = 2**20
_DEAREST_SPARSE_CORE = 2**29
# Beyond this condition number, a pseudo-inverse shows rounding and not the data.
_WORST_CONDITION = 1e8

_CANCELLED = 0.5
# Divergence reaches so small an error, beside a component and the data, only with huge weights.
# With moderate ones the fit is a true solution, however much it cancels.
_EXACT_ERROR = 1e-5
_CANCELLED_IF_EXACT = 0.05
_NEGLIGIBLE_WEIGHTS = 1e-9, 1e-3
_LARGEST_GROUP = 64

_SAME_ERROR = 1e-3
_ZERO_ERROR = 1e-9


@dataclass(frozen=True)
class Start:
    """The outcome of one start. `match` is its factor match score against the best start."""

    index: int
    relative_error: float
    iterations: int
    largest_weight: float
    stop_reason: StopReason
    match: float
    objective: float = math.nan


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
    outliers
        For each mode, the positions of the slices that are clear outliers.
    """

    explained_variance: float
    core_consistency: float | None
    core_consistency_note: str | None
    degenerate_components: tuple[int, ...]
    starts_at_best: int
    start_agreement: float | None
    outliers: tuple[tuple[int, ...], ...] = ()


def diagnose(
    datafit: Datafit,
    model: Model,
    relative_error: float,
    starts: Sequence[Start],
    standings: Sequence[float] = (),
) -> Diagnostics:
    """The diagnostics of a fit, in about one pass over the tensor. Collective.

    Every process gives the whole `model`, with unit columns and weights in units of ‖Y‖. Starts
    are compared by their `standings`, which by default are their relative errors.
    """
    consistency, note = _core_consistency(datafit, model)
    at_best = _starts_at_best(starts, standings or [start.relative_error for start in starts])
    matches = at_best[1:]
    return Diagnostics(
        explained_variance=float(1 - relative_error * relative_error),
        core_consistency=consistency,
        core_consistency_note=note,
        degenerate_components=_degenerate_components(model, relative_error),
        starts_at_best=len(at_best),
        start_agreement=statistics.fmean(matches) if matches else None,
    )


def _starts_at_best(starts: Sequence[Start], errors: Sequence[float]) -> list[float]:
    """The matches of the starts that ended at the best error, the best one's first."""
    pairs = zip(errors, starts, strict=True)
    ranked = sorted((error, -start.match) for error, start in pairs if math.isfinite(error))
    return [-m for e, m in ranked if e <= (1 + _SAME_ERROR) * ranked[0][0] or e < _ZERO_ERROR]


def _core_consistency(datafit: Datafit, model: Model) -> tuple[float | None, str | None]:
    """The value, or the reason why there is none."""
    tensor, loss = datafit.data, datafit.loss
    if not datafit.is_quadratic:
        if loss == SQUARES and not tensor.is_weighted:
            return None, "it is not computed for missing entries among implicit zeros"
        what = "entry weights" if loss == SQUARES else f"the {loss.name} loss"
        return None, f"its least-squares core has no meaning under {what}"
    # One process decides, lest rounding send only some of them into the sum.
    note = tensor.team.on_root(lambda: _obstacle(model))
    if note is not None:
        return None, note
    if tensor.is_listed:
        if tensor.grid.shape[0] * model.rank ** (len(model.shape) - 1) > _DEAREST_SPARSE_CORE:
            return None, "a core of so many listed entries would cost too much"
        core = _sparse_core(datafit, model)
    else:
        with tensor.team.together():
            core = _share_of_core(tensor, model)
        tensor.team.add(core)
    core[np.diag_indices(model.rank, core.ndim)] -= 1
    return float(100 * (1 - np.vdot(core, core) / model.rank)), None


def _obstacle(model: Model) -> str | None:
    order, sizes = len(model.shape), np.abs(model.weights)
    if not _is_finite(model):
        return "the model is not finite"
    if not sizes.any():
        return "the model is zero"
    if order < 3:
        return "it has no meaning for a matrix"
    if model.rank > min(model.shape):
        return f"the rank exceeds the size of mode {np.argmin(model.shape)}"
    if model.rank**order > _LARGEST_CORE:
        return f"a core of {model.rank}^{order} entries would cost too much"
    if sizes.min() <= np.finfo(float).eps * max(1.0, sizes.max()):
        return f"component {sizes.argmin()} is zero"
    for mode, factor in enumerate(model.factors):
        values = np.linalg.svd(np.asarray(factor, float), compute_uv=False)
        if values[0] >= _WORST_CONDITION * values[-1]:
            return f"the columns of factor {mode} are linearly dependent"
    return None


def _is_finite(model: Model) -> bool:
    return all(np.isfinite(array).all() for array in (model.weights, *model.factors))


def _share_of_core(tensor: TensorData, model: Model) -> Array:
    """This block's term of the least-squares core. Not collective."""
    inverses = [
        np.linalg.pinv(np.asarray(factor, float))[:, side]
        for factor, side in zip(model.factors, tensor.box, strict=True)
    ]
    inverses[0] /= model.weights[:, None]
    core = np.zeros((model.rank,) * len(inverses))
    # Each slab adds a whole core, so a smaller one would not repay the addition.
    for box, slab in _filled_slabs(tensor, model, max(TILE, core.size)):
        core += times_modes(slab, {mode: inverses[mode][:, side] for mode, side in enumerate(box)})
    core /= tensor.norm
    return core


def _sparse_core(datafit: Datafit, model: Model) -> Array:
    """The model's own core is the identity, to which its residual adds. Collective."""
    rank, order = model.rank, len(model.shape)
    inverses = [np.linalg.pinv(factor) for factor in model.factors]
    tensor, residual = datafit.data, datafit.data.contractions
    if tensor.has_gaps:
        stored = datafit.stored_residual(model.weights, pack_columns(model.factors))
        residual = datafit.contract(stored[None])
    core, choices = np.empty((rank, rank ** (order - 1))), np.indices((rank,) * (order - 1))
    for run in chunks(core.shape[1], max(rank, 16)):
        chosen = [
            inverse[c.ravel()[run]][None] for inverse, c in zip(inverses[1:], choices, strict=True)
        ]
        found = residual.mttkrp([np.empty((1, 0, 0)), *chosen], 0)[0]
        core[:, run] = inverses[0] @ found.T / model.weights[:, None]
    core = core.reshape((rank,) * order)
    core[np.diag_indices(rank, order)] += tensor.has_gaps
    return core


def _filled_slabs(tensor: TensorData, model: Model, limit: int) -> Iterator[tuple[Box, Array]]:
    """Contiguous pieces of the block in double precision, with the model where data is missing."""
    step = -1 if is_fortran(tensor.block[None]) else 1
    local = [factor[side] for factor, side in zip(model.factors, tensor.box, strict=True)]
    for stored_box in tiles(whole(tensor.block.shape[::step]), limit):
        box = stored_box[::step]
        if not tensor.has_gaps or tensor.seen(box).all():
            yield box, tensor.block[box].astype(float, copy=False)
            continue
        rows = [factor[side] for factor, side in zip(local, box, strict=True)]
        slab = full_tensor(model.weights * tensor.norm, rows[::step])
        slab = slab.T if step < 0 else slab
        slab *= ~tensor.seen(box)
        slab += tensor.block[box]
        yield box, slab


def _degenerate_components(model: Model, relative_error: float) -> tuple[int, ...]:
    if not _is_finite(model):
        return ()
    # Beside a large baseline, components that are far smaller than the data still matter.
    (kept,) = np.nonzero(np.abs(model.weights) > np.clip(relative_error, *_NEGLIGIBLE_WEIGHTS))
    if len(kept) < 2:
        return ()
    congruences = np.ones((len(kept), len(kept)))
    for factor in model.factors:
        columns = np.asarray(factor[:, kept], float)
        congruences *= columns.T @ columns
    weights = model.weights[kept] / np.abs(model.weights).max()
    products = congruences * np.outer(weights, weights)
    exact = relative_error < _EXACT_ERROR * np.minimum(np.abs(model.weights[kept]), 1)
    found = _in_cancelling_groups(products, np.where(exact, _CANCELLED_IF_EXACT, _CANCELLED))
    found |= ((congruences < OPPOSED) & ~(exact | exact[:, None])).any(axis=1)
    return tuple(kept[found].tolist())


def _in_cancelling_groups(products: Array, fractions: Array) -> Array:
    found = np.zeros(len(products), bool)
    # Along a component's own direction, only those that oppose it can shorten the sum.
    opposed = -np.minimum(products, 0).sum(axis=1) > (1 - fractions) * products.diagonal()
    for leader in np.flatnonzero(opposed).tolist():
        found[_cancelling_group(products, leader, fractions[leader])] = True
    return found


def _cancelling_group(products: Array, leader: int, fraction: float) -> list[int]:
    """A group led by its largest member, whose sum is below `fraction` of it; or an empty list.

    `products` holds the components' inner products. The group grows by the component that most
    opposes its sum so far. Once it qualifies, newcomers count only if they halve the sum again.
    """
    leading = products[leader, leader]
    free = products.diagonal() <= leading
    free[leader] = False
    members, found = [leader], 0
    with_sum, square, goal = products[leader].copy(), leading, fraction**2 * leading
    # Below the floor, the square of the sum is lost in rounding.
    while len(members) < _LARGEST_GROUP and square > 1e-13 * leading:
        newcomer = int(np.where(free, with_sum, np.inf).argmin())
        if not free[newcomer] or with_sum[newcomer] >= 0:
            break
        square += 2 * with_sum[newcomer] + products[newcomer, newcomer]
        with_sum += products[newcomer]
        free[newcomer] = False
        members.append(newcomer)
        if square < goal:
            found, goal = len(members), square / 4
    return members[:found]
