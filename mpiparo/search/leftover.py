"""What a model leaves unexplained, and whether that is more than noise. Collective."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.packing import pack, split_weights, unpack
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.objective import Objective
from mpiparo.search.spectral import residual_subspaces
from mpiparo.solvers.directions import random_vectors

_PROBES, _MOST_SPLIT = 4, 16
_SWEEPS = 6
# Among few entries, all but the last two sweeps stay within the residual's leading directions.
_GUIDED_SWEEPS, _SPARE_DIRECTIONS = 2, 1
# The multiples of a guessed weight that are tried.
_STRIDE, _POWERS = 4.0, range(-4, 3)
FEW_OBSERVED = 0.1
# A term with this share of the squared error is most of what the model lacks.
_DOMINANT = 0.1
_SAME_RESIDUAL = 0.01


@dataclass(frozen=True, eq=False)
class Leftover:
    """The strongest rank-1 term found in a residual.

    Attributes
    ----------
    weight, vectors
        Its best weight, and its packed unit vectors.
    gain, share
        By how much it would lower the squared error, and that as a share of it.
    is_strong
        Whether it gains more than the best term of white noise would.
    """

    weight: float
    vectors: Array
    gain: float
    share: float
    is_strong: bool

    @property
    def is_dominant(self) -> bool:
        return self.is_strong and self.share > _DOMINANT


def leftover(
    objective: Objective,
    model: tuple[Array, Array],
    error: float,
    rng: np.random.Generator,
    constraints: Constraints,
) -> Leftover:
    """Search the residual of one model, (R,) and (R, ΣI_n), by ALS from a few random terms."""
    count = len(model[0]) + _SPARE_DIRECTIONS
    bases = residual_subspaces(objective, model, count, rng) if is_thin(objective.data) else None
    residual = objective.datafit.residual(*model)
    probes = unpack(_probes(objective, model[1], rng, constraints)[None], objective.shape)
    # Without a ridge, a term would crowd into the slices with the fewest readings.
    ridge = 0.1 * objective.observed_share
    for sweep in range(_SWEEPS + _GUIDED_SWEEPS * bool(bases)):
        both = zip(residual.mttkrp_sweep(probes), objective.data.shares_seen(probes), strict=True)
        for mode, (contracted, seen) in enumerate(both):
            aim = contracted / (seen + ridge)
            if bases and sweep < _GUIDED_SWEEPS + _SWEEPS - 2:
                aim = aim @ bases[mode].T @ bases[mode]
            probes[mode] = constraints[mode].unit(aim, probes[mode])[1]
    sigmas = np.vecdot(contracted, probes[-1])[0]
    weights = sigmas / ((seen * probes[-1] ** 2).sum(axis=-1)[0] + 1e-100)
    best = objective.agree((weights * sigmas).argmax())
    weight, vectors, gain = weights[best], pack(probes)[0, best], weights[best] * sigmas[best]
    if objective.datafit.is_quadratic:
        share = gain / (error**2 + 1e-200)
    else:
        weight, gain, share = _measured(objective.datafit, model, weight, vectors)
    is_strong = bool(share > noise_share(objective))
    found = objective.agree(Leftover(float(weight), vectors, float(gain), float(share), is_strong))
    if not found.is_strong and objective.datafit.core is None:
        objective.at_noise.append(error)
    return found


def is_known_as_noise(objective: Objective, error: float) -> bool:
    """Whether a model with all but this error has been searched in vain already."""
    margin = _SAME_RESIDUAL * noise_share(objective) * error
    return objective.agree(
        any(0 <= own - error + margin <= 2 * margin for own in objective.at_noise)
    )


def _probes(
    objective: Objective, vectors: Array, rng: np.random.Generator, constraints: Constraints
) -> Array:
    """Random terms. Under counts some also begin within components, of which one may cover two."""
    probes = random_vectors(rng, objective.data, _PROBES, constraints)
    if not objective.needs_positive_model:
        return probes
    chosen = vectors[rng.permutation(len(vectors))[:_MOST_SPLIT]]
    parts = chosen * random_vectors(rng, objective.data, len(chosen), constraints) ** 2
    return np.vstack([probes, split_weights(parts, objective.shape)[1]])


def _measured(
    datafit: Datafit, model: tuple[Array, Array], guess: float, vectors: Array
) -> tuple[float, float, float]:
    """The term's best weight, its gain and its share, where the residual is only a loss's slope."""
    joined = np.vstack([model[1], vectors])[None]

    @functools.cache
    def error_at(power: int) -> float:
        weights = np.append(model[0], guess * _STRIDE**power)[None]
        return datafit.data.agree(datafit.errors(weights, joined).item())

    # The loss has one minimum along the term, so the way there is downhill.
    base, best = datafit.errors(model[0][None], model[1][None]).item(), 0
    for step in 1, -1:
        while best + step in _POWERS and not error_at(best + step) >= error_at(best):
            best += step
    before, after = datafit.noise.squares(np.array([base, error_at(best)]))[0]
    return guess * _STRIDE**best, base**2 - error_at(best) ** 2, 1 - after / (before + 1e-200)


def is_thin(data: TensorData) -> bool:
    """Whether so few entries are observed that random vectors would crowd onto single ones."""
    return bool(data.observed_share < FEW_OBSERVED)


def noise_share(objective: Objective) -> float:
    """About the share of white noise's squared norm that its best rank-1 term takes.

    That is the term's degrees of freedom over the readings, times a factor that grows slowly with
    the order: 2.7 for three modes.
    """
    shape = [size for size in objective.data.full_shape if size > 1] or [1]
    freedom = sum(shape) - len(shape) + 1
    return (1.6 + math.log(len(shape))) * freedom / (math.prod(shape) * objective.observed_share)
