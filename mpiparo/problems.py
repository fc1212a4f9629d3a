"""The tensor families of the paper. Each can be made box by box, the same however it is cut."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Box, Shape, format_bytes, format_shape, whole
from mpiparo.checks import MOST_MODES, as_seed, listed, real_number, whole_number
from mpiparo.data.hashing import uniform
from mpiparo.errors import InputError
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.model import Model, normalized
from mpiparo.parallel.resources import memory_limit

__all__ = ["Problem", "collinear", "matmul", "random"]


@dataclass(frozen=True, eq=False)
class Problem:
    """A planted model, plus Gaussian noise of standard deviation `noise` in every entry."""

    model: Model
    noise: float = 0.0
    seed: int = 0

    @property
    def shape(self) -> Shape:
        return self.model.shape

    def tensor(self, box: Box | None = None) -> Array:
        """The entries: all, or those within one slice per mode."""
        if box and (len(box) != len(self.shape) or any(s.step not in (None, 1) for s in box)):
            raise InputError(f"the box is {box}. Give one slice for each mode, without a step.")
        sides = zip(box or whole(self.shape), self.shape, strict=True)
        box = tuple(slice(*side.indices(size)[:2]) for side, size in sides)
        entries = full_tensor(self.model.weights, self.model.factors, box)
        if self.noise:
            from scipy.special import ndtri

            entries += self.noise * ndtri(uniform(self.shape, box, self.seed))
        return entries


def matmul(m: int, n: int, p: int) -> Problem:
    """The mn × np × mp tensor of the product of an m × n and an n × p matrix.

    Contracting its first two modes with vec(Aᵀ) and vec(Bᵀ) gives vec(AB), where vec stacks
    columns. The planted model is the schoolbook rule, of rank mnp.
    """
    m, n, p = (whole_number("a matrix size", size, 1) for size in (m, n, p))
    _check_size((m * n, n * p, m * p), m * n * p)
    i, j, k = np.indices((m, n, p)).reshape(3, -1)
    modes = (m * n, i * n + j), (n * p, j * p + k), (m * p, k * m + i)
    return Problem(Model(np.ones(m * n * p), [np.eye(size)[:, rows] for size, rows in modes]))


def random(
    shape: Sequence[int],
    rank: int,
    *,
    snr: float | None = None,
    collinearity: float | None = None,
    nonneg: bool = False,
    rng: int | np.random.Generator | None = 0,
) -> Problem:
    """A model with Gaussian factors, or uniform ones if `nonneg`.

    `snr` is the expected ratio of signal to noise, in decibels; None adds no noise. With
    `collinearity`, any two columns of a factor have that cosine, and the weights are 1.
    """
    sizes, seed = _checked_shape(shape), as_seed(rng)
    _check_size(sizes, rank := whole_number("rank", rank, 1))
    generator = np.random.default_rng(seed)
    if collinearity is None:
        draw = generator.random if nonneg else generator.standard_normal
        return _noisy([draw((size, rank)) for size in sizes], snr, seed)
    if nonneg:
        raise InputError("collinearity and nonneg cannot be combined. Leave one out.")
    return _noisy([_equiangular(generator, size, rank, collinearity) for size in sizes], snr, seed)


def collinear(
    shape: Sequence[int] = (5, 5, 5),
    rank: int = 8,
    *,
    cosines: tuple[float, float] = (0.95, 0.999),
    snr: float | None = None,
    rng: int | np.random.Generator | None = 0,
) -> Problem:
    """The paper's two blocks of nearly parallel components, with weights of 1.

    In each mode, the columns of a block share one cosine, drawn uniformly between `cosines`.
    """
    sizes, seed = _checked_shape(shape), as_seed(rng)
    _check_size(sizes, rank := whole_number("rank", rank, 2))
    generator = np.random.default_rng(seed)
    ends = sorted(real_number("a cosine", cosine, 0) for cosine in listed(cosines) or ())
    if len(ends) != 2 or ends[1] > 1:
        raise InputError(f"cosines is {cosines!r}. Give two numbers between 0 and 1.")

    def block(size: int, count: int) -> Array:
        return _equiangular(generator, size, count, generator.uniform(ends[0], ends[1]))

    factors = [np.hstack([block(size, rank - rank // 2), block(size, rank // 2)]) for size in sizes]
    return _noisy(factors, snr, seed)


def _checked_shape(shape: Sequence[int]) -> Shape:
    sizes = listed(shape) or []
    if not 2 <= len(sizes) <= MOST_MODES:
        raise InputError(f"the shape is {shape!r}. Give the sizes of 2 to {MOST_MODES} modes.")
    return tuple(whole_number("a mode's size", size, 1) for size in sizes)


def _check_size(shape: Shape, rank: int) -> None:
    if (size := 8 * rank * sum(shape)) > (room := memory_limit().size):
        raise InputError(
            f"the factors of a {format_shape(shape)} tensor of rank {rank} would take "
            f"{format_bytes(size)}, more than the {format_bytes(room)} of memory. Give smaller "
            "sizes, or a lower rank."
        )


def _equiangular(rng: np.random.Generator, size: int, count: int, cosine: float) -> Array:
    if real_number("collinearity", cosine, 0) >= 1:
        raise InputError(f"the collinearity is {cosine}. Give a cosine below 1.")
    if count > size:
        raise InputError(
            f"{count} equally collinear columns do not fit in a mode of size {size}. "
            "Lower the rank, or enlarge the mode."
        )
    basis = np.linalg.qr(rng.standard_normal((size, count)))[0]
    return basis @ np.linalg.cholesky((1 - cosine) * np.eye(count) + cosine).T


def _noisy(factors: list[Array], snr: float | None, seed: int) -> Problem:
    model = Model(*normalized(np.ones(factors[0].shape[1]), factors))
    if snr is None or snr == math.inf:
        return Problem(model, 0.0, seed)
    energy = np.prod([factor.T @ factor for factor in factors], axis=0).sum()
    ratio = 10 ** (-real_number("snr", snr, -300) / 20)
    return Problem(model, ratio * math.sqrt(energy / math.prod(model.shape)), seed)
