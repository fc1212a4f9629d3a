"""The conventional sign, for columns that could meet their constraint either way. Collective.

A curve that peaks at an edge is unimodal when negated too, and only the noise decides which of the
two a solver prefers.
"""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import unpack
from mpiparo.objective.constraints import one_signed
from mpiparo.objective.objective import Objective
from mpiparo.solvers.directions import projected


def oriented(objective: Objective, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """One model, with such columns negated where that costs less than their share of the noise."""
    shape, bound = objective.shape, list(one_signed(objective.constraints))
    free = [mode for mode in range(len(shape)) if mode not in bound]
    downwards = [part.max(axis=1) < -part.min(axis=1) for part in unpack(vectors, shape)]
    wrong = objective.agree(np.array(downwards)[bound])
    for r in np.flatnonzero(wrong.any(axis=0)).tolist():
        modes = [mode for mode, is_wrong in zip(bound, wrong[:, r], strict=True) if is_wrong]
        # The component keeps its sign only if an even number of columns change theirs.
        modes = [*modes, *free][: (len(modes) + bool(free)) // 2 * 2]
        negated = vectors.copy()
        for mode in modes:
            unpack(negated, shape)[mode][r] *= -1
        allowed = projected(negated, shape, objective.constraints)
        scaled, turned = weights.copy(), vectors.copy()
        for new, out in zip(unpack(allowed[r], shape), unpack(turned[r], shape), strict=True):
            scaled[r] *= (length := np.linalg.norm(new))
            out[...] = new / (length or 1.0)
        before, after = objective.errors(np.stack([weights, scaled]), np.stack([vectors, turned]))
        share = sum(shape[mode] for mode in modes) / objective.data.counts()[0].sum()
        if objective.agree(after**2 <= before**2 * (1 + 2 * share) + 1e4 * objective.precision):
            weights, vectors = scaled, turned
    return weights, vectors
