"""The globally best rank-1 approximation of the shapes that have a closed form."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.rank1.angles import best_222
from mpiparo.rank1.bivariate import best_2222
from mpiparo.rank1.sextic import best_222_sextic

_SOLVERS = {(2, 2, 2): (best_222, best_222_sextic), (2, 2, 2, 2): (best_2222,)}


def has_closed_form(shape: Sequence[int]) -> bool:
    """Whether the shape is 2×2×2 or 2×2×2×2, apart from modes of size 1."""
    return tuple(size for size in shape if size != 1) in _SOLVERS


def best_exact(tensor: Array) -> tuple[float, list[Array]]:
    """The best weight, and a unit vector per mode, of a tensor whose shape has a closed form."""
    if not has_closed_form(tensor.shape):
        raise ValueError(f"no closed form for a {format_shape(tensor.shape)} tensor")
    core = np.asarray(tensor, dtype=np.float64).squeeze()
    solutions = [solve(core) for solve in _SOLVERS[core.shape]]
    sigma, vectors = max(solutions, key=lambda solution: float(solution[0]))
    return float(sigma), [np.ones(1) if size == 1 else vectors.pop(0) for size in tensor.shape]
