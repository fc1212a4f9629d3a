"""Standard errors of a model's unit columns, by a jackknife over the samples. Collective.

Without sample k, one Gauss-Newton step moves the other modes' factors by H⁻¹gₖ/(1 − hₖ). Here gₖ is
that sample's part of the gradient, H is the information of all samples, and the sample's leverage
hₖ allows for its own part of H. So one factorisation serves all samples. The spread of those steps
makes no assumption on how noisy each sample is. A sample's own scores also carry its own noise.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mpiparo.analysis.outliers import leverage
from mpiparo.arrays import Array, Shape
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.model import Model
from mpiparo.objective.losses.squares import Loss
from mpiparo.parallel.resources import keep_thread_limits

# The dense system has a row for each loading outside the longest mode.
MOST_UNKNOWNS = 8000
_MOST_NUMBERS = 2**28
_MOST_LEVERAGE = 0.99
_STEP = 1e-6


def is_too_large(shape: Shape, rank: int, mode: int) -> bool:
    unknowns, total = rank * (sum(shape) - max(shape)), rank * sum(shape)
    return unknowns > MOST_UNKNOWNS or total * max(unknowns, shape[mode]) > _MOST_NUMBERS


def jackknife(
    data: TensorData, model: Model, loss: Loss, mode: int, left_out: Array | None
) -> tuple[list[Array], float, Array]:
    """The errors, the model's relative error on this data, and the samples' leverage."""
    factors, order, rank = list(model.factors), len(model.shape), model.rank
    scores = factors[mode] = factors[mode] * np.ldexp(model.weights, -data.exponent)
    descent, information, error = _derivatives(data, factors, loss, left_out)

    def sums(values: Array | float, modes: Sequence[int], squared: bool) -> Array:
        return _sums(data, values, factors, modes, squared)

    blocks = {
        pair: sums(information, pair, True) for pair in itertools.combinations(range(order), 2)
    }
    grams = [sums(information, [n], True) for n in range(order)]
    gradients = [
        np.zeros((*scores.shape, len(scores)))
        if n == mode
        else sums(descent, [n, mode], False).transpose(0, 2, 1) * scores.T
        for n in range(order)
    ]
    noise = sums(descent * descent, [mode], True)
    with data.team.together():
        sizes = np.sqrt(np.einsum("krr->k", grams[mode]))
        influence = leverage(scores * sizes[:, None])
        inflation = 1 / (1 - np.minimum(influence, _MOST_LEVERAGE))
        steps = _solve(factors, grams, blocks, gradients)
        variances = []
        for factor, step in zip(factors, steps, strict=True):
            lengths = np.linalg.norm(factor, axis=0)
            unit, step = (factor / lengths)[..., None], step * inflation / lengths[:, None]
            step -= unit * (unit * step).sum(axis=0)
            variances.append((len(scores) - 1) * step[..., sizes > 0].var(axis=-1))
    counts, inverse = data.counts()[mode][:, None], np.linalg.pinv(grams[mode], hermitian=True)
    own = (
        np.einsum("krs,kst,ktr->kr", inverse, noise, inverse)
        * counts
        / np.maximum(counts - rank, 1)
    )
    own, squares = own / (scores**2).sum(axis=0), model.factors[mode] ** 2
    variances[mode] += own * (1 - 2 * squares) + squares * (squares * own).sum(axis=0)
    errors = [np.sqrt(np.maximum(variance, 0)) for variance in variances]
    for own, count in zip(errors, data.counts(), strict=True):
        own[count <= rank] = np.nan
    return errors, error, influence


def _derivatives(
    data: TensorData, factors: list[Array], loss: Loss, left_out: Array | None
) -> tuple[Array, Array | float, float]:
    """−ℓ′ and the expected ℓ″ at each entry of the block, and the relative error.

    Since −ℓ′ has no mean, the expected ℓ″ is its slope in the data, times that of the data's mean.
    """
    y, x = data.block, full_tensor(np.ones(factors[0].shape[1]), factors, data.box)
    seen, typical = data.seen(), data.norm / math.sqrt(data.size)
    residual = (y - loss.expected(x)) * seen
    error = math.sqrt(data.team.add(np.array([np.vdot(residual, residual)]))[0]) / data.norm
    if type(loss) is Loss and not (data.has_gaps or data.is_weighted):
        return residual, 1.0, error
    # A model of counts that touches zero would claim endless information there.
    x = np.maximum(x, 1e-4 * typical) if loss.needs_positive_model else x
    scale, step = np.array(typical), _STEP * typical
    descent = loss.derivatives(y, x, scale)[0]
    information = (loss.derivatives(y + step, x, scale)[0] - descent) / step
    if loss.in_logits:
        information *= (loss.expected(x + _STEP) - loss.expected(x)) / _STEP
    kept = np.array(np.broadcast_to(data.weighed(..., seen), y.shape), float)
    if left_out is not None:
        local = left_out - [side.start for side in data.box]
        kept[*local[((local >= 0) & (local < y.shape)).all(axis=1)].T] = 0
    return descent * kept, information * kept, error


def _sums(
    data: TensorData,
    values: Array | float,
    factors: list[Array],
    kept: Sequence[int],
    squared: bool,
) -> Array:
    """Σ values · z, or Σ values · zzᵀ, over all but some modes; z is the product of their rows."""
    rank, others = factors[0].shape[1], [n for n in range(len(factors)) if n not in kept]
    sizes = [len(factors[n]) for n in kept]
    if isinstance(values, float):
        gram = np.prod([factors[n].T @ factors[n] for n in others], axis=0)
        return np.broadcast_to(values * gram, (*sizes, rank, rank))
    rows = [own[side] for own, side in zip(factors, data.box, strict=True)]
    rows = [
        (own[:, :, None] * own[:, None]).reshape(len(own), rank**2) if squared else own
        for own in rows
    ]
    others.sort(key=lambda n: len(factors[n]))
    part = np.tensordot(values.transpose(*kept, *others), rows[others[-1]], 1)
    for n in others[-2::-1]:
        part = np.einsum("...ic,ic->...c", part, rows[n])
    total = np.zeros((*sizes, part.shape[-1]))
    total[tuple(data.box[n] for n in kept)] = part
    return data.team.add(total).reshape(*sizes, *[rank] * (1 + squared))


def _solve(
    factors: list[Array],
    grams: list[Array],
    blocks: dict[tuple[int, int], Array],
    gradients: list[Array],
) -> list[Array]:
    """H⁻¹g, as (Iₙ, R, samples). The longest mode's rows are independent, and are eliminated."""
    from scipy import linalg

    keep_thread_limits()
    rank, long = factors[0].shape[1], int(np.argmax([len(factor) for factor in factors]))
    rest = [n for n in range(len(factors)) if n != long]

    def block(n: int, m: int) -> Array:
        if n == m:
            found = np.einsum("irs,ij->irjs", grams[n], np.eye(len(factors[n])))
            # A component's scale can move between modes. This holds it still.
            unit = factors[n] / np.linalg.norm(factors[n], axis=0)
            stiffness = np.einsum("irr->r", grams[n]) / len(unit)
            for r in range(rank):
                found[:, r, :, r] += stiffness[r] * np.outer(unit[:, r], unit[:, r])
        else:
            sums = blocks[n, m] if n < m else blocks[m, n].swapaxes(0, 1)
            found = (
                sums.transpose(0, 2, 1, 3) * factors[m].T[:, :, None] * factors[n][:, None, None]
            )
        return found.reshape(factors[n].size, -1)

    values, vectors = np.linalg.eigh(grams[long])
    usable = values > 1e-14 * values.max(axis=1, keepdims=True)
    roots = vectors * (usable / np.sqrt(np.where(usable, values, 1)))[:, None]

    def whitened(array: Array) -> Array:
        return (roots.mT @ array.reshape(*roots.shape[:2], -1)).reshape(factors[long].size, -1)

    cross, own = whitened(np.hstack([block(long, m) for m in rest])), whitened(gradients[long])
    system = np.block([[block(n, m) for m in rest] for n in rest])
    diagonal = system.diagonal().copy()
    system -= cross.T @ cross
    # Rows without data have no equations.
    system[np.diag_indices_from(system)] += 1e-12 * diagonal + (diagonal == 0)
    targets = np.vstack([gradients[n].reshape(factors[n].size, -1) for n in rest]) - cross.T @ own
    try:
        found = linalg.cho_solve(linalg.cho_factor(system.T, overwrite_a=True), targets)
    except (linalg.LinAlgError, ValueError):
        raise InputError(
            "the data does not determine this model's loadings, so they have no standard errors. "
            "Try a lower rank."
        ) from None
    steps = np.split(found, np.cumsum([factors[n].size for n in rest])[:-1])
    steps.insert(long, roots @ (own - cross @ found).reshape(*roots.shape[:2], -1))
    return [step.reshape(*factor.shape, -1) for step, factor in zip(steps, factors, strict=True)]
