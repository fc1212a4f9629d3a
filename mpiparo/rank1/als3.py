"""ALS3 (Algorithm 5): best rank-1 approximation of 2×…×2 tensors, three vectors at a time.

Contracting all modes but three leaves a 2×2×2 tensor, whose best vectors are known exactly. A sweep
does this for every three cyclically consecutive modes. It never lowers σ, but is a local method.
"""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.angles import best_222

# A tensor is finished when a sweep turns none of its vectors by more than this angle.
_TOLERANCE = 1e-13


def als3(
    tensors: Array, start: Sequence[Array], max_sweeps: int = 100
) -> tuple[Array, list[Array]]:
    """Weights (…) and unit vectors (…, 2) for tensors (…, 2, …, 2) of order `len(start)` ≥ 3.

    `start` holds a unit vector per mode. Its leading axes broadcast against those of `tensors`.
    """
    order = len(start)
    batch = np.broadcast_shapes(tensors.shape[:-order], *(vector.shape[:-1] for vector in start))
    flat = np.broadcast_to(tensors, batch + (2,) * order).reshape(-1, 2**order)
    vectors = np.empty((order, *batch, 2))
    for mode, vector in enumerate(start):
        vectors[mode] = vector
    vectors = vectors.reshape(order, -1, 2)
    sigma = np.zeros(len(flat))
    active = np.arange(len(flat))
    for _ in range(max_sweeps):
        old = vectors[:, active]
        sigma[active], new = _sweep(flat[active], old)
        vectors[:, active] = new
        turns = np.abs(old[..., 0] * new[..., 1] - old[..., 1] * new[..., 0])
        active = active[turns.max(axis=0) > _TOLERANCE]
        if not active.size:
            break
    return sigma.reshape(batch), list(vectors.reshape(order, *batch, 2))


def _sweep(flat: Array, start: Array) -> tuple[Array, Array]:
    """One sweep on flattened tensors (M, 2^N) from vectors (N, M, 2)."""
    order, count = start.shape[:2]
    vectors = list(start)
    for _ in range(order):
        core = flat
        for vector in vectors[:-3]:
            core = vector[:, None] @ core.reshape(count, 2, core.shape[-1] // 2)
        sigma, vectors[-3:] = best_222(core.reshape(count, 2, 2, 2))
        # Move the first mode to the end; after a whole sweep all are back in place.
        flat = flat.reshape(count, 2, 2 ** (order - 1)).mT.reshape(flat.shape)
        vectors.append(vectors.pop(0))
    return sigma, np.stack(vectors)
