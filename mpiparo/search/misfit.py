"""What a model leaves unexplained, and whether that is more than noise. Collective."""

import math
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import pack, unpack
from mpiparo.solvers.constraints import Constraints
from mpiparo.solvers.directions import random_vectors
from mpiparo.tensors.tensor import Tensor

_PROBES = 4
_SWEEPS = 6
# A term with this share of the squared error is most of what the model lacks.
_DOMINANT = 0.1


@dataclass(frozen=True, eq=False)
class Leftover:
    """The strongest rank-1 term found in a misfit.

    Attributes
    ----------
    weight, vectors
        Its least-squares weight, and its packed unit vectors.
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
    tensor: Tensor,
    model: tuple[Array, Array],
    error: float,
    rng: np.random.Generator,
    constraints: Constraints,
) -> Leftover:
    """Search the misfit of one model, (R,) and (R, ΣI_n), by ALS from a few random terms."""
    misfit = tensor.misfit(*model)
    probes = unpack(random_vectors(rng, tensor, _PROBES, constraints)[None], tensor.shape)
    # Without a ridge, a term would crowd into the slices with the fewest readings.
    ridge = 0.1 * tensor.coverage.mean()
    for _ in range(_SWEEPS):
        both = zip(misfit.sweep(probes), tensor.shares_seen(probes), strict=True)
        for mode, (contracted, seen) in enumerate(both):
            probes[mode] = constraints[mode].unit(contracted / (seen + ridge), probes[mode])[1]
    sigmas = np.vecdot(contracted, probes[-1])[0]
    weights = sigmas / ((seen * probes[-1] ** 2).sum(axis=-1)[0] + 1e-100)
    best = (weights * sigmas).argmax()
    gain = float(weights[best] * sigmas[best])
    share = gain / (error**2 + 1e-200)
    found = float(weights[best]), pack(probes)[0, best], gain, share, share > noise_share(tensor)
    return tensor.agree(Leftover(*found))


def noise_share(tensor: Tensor) -> float:
    """About the share of white noise's squared norm that its best rank-1 term takes.

    That is the term's degrees of freedom over the readings, times a factor that grows slowly with
    the order: 2.7 for three modes.
    """
    shape = [size for size in tensor.data_shape if size > 1] or [1]
    freedom = sum(shape) - len(shape) + 1
    return (1.6 + math.log(len(shape))) * freedom / (math.prod(shape) * tensor.coverage.mean())
