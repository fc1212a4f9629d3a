"""Damped Gauss-Newton on those coefficients of a scheme that are still free."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from mpiparo.arrays import Array, Shape
from mpiparo.kernels.hessian import Hessian
from mpiparo.kernels.packing import grams, pack, unpack
from mpiparo.schemes.terms import Steps

# The norm of a residual that is only rounding.
EXACT = 1e-11
# Conjugate gradients are cheaper than a factorisation beyond the first number of unknowns. Where
# some entries are fixed they often stall, and so take over only at the second.
CHEAP_DIRECT, LARGEST_DIRECT = 450, 1500
_CG_STEPS = 60
_MOST_STEPS, _PATIENT_STEPS = 40, 100
_WINDOW = 4
# A solution with larger coefficients than this is taken to diverge.
LARGEST = 200.0


def residual(tensor: Array, terms: Array) -> Array:
    u, v, w = unpack(terms, tensor.shape)
    return tensor - (u.T[:, None] * v.T) @ w


def _negative_gradient(difference: Array, terms: Array) -> Array:
    """Jᵀ times the residual."""
    u, v, w = unpack(terms, difference.shape)
    by_w = (w @ difference.reshape(-1, difference.shape[2]).T).reshape(
        len(w), *difference.shape[:2]
    )
    pairs = (u[:, :, None] * v[:, None]).reshape(len(u), -1)
    last = pairs @ difference.reshape(pairs.shape[1], -1)
    return pack([(by_w @ v[..., None])[..., 0], (u[:, None] @ by_w)[:, 0], last])


def null_space(matrix: Array) -> Array:
    """Columns that span it, by pivoted Cholesky on a semidefinite matrix's upper triangle."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=1e-9)
    null = np.eye(len(matrix), len(matrix) - rank, -rank)
    if 0 < rank < len(matrix):
        null[:rank] = -solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    return null[np.argsort(pivots)]


class Unknowns:
    """The entries that a mask (R, ΣI) marks as free, numbered mode by mode."""

    def __init__(self, free: Array, shape: Shape) -> None:
        self.free, self._shape = free, shape
        columns, rows = np.nonzero(free.T)
        self.places = rows, columns
        starts = np.cumsum([0, *shape])
        edges = np.searchsorted(columns, starts)
        self._spans = list(itertools.starmap(slice, itertools.pairwise(edges)))

    def __len__(self) -> int:
        return len(self.places[0])

    def normal_matrix(self, terms: Array) -> Array:
        """The upper triangle of JᵀJ."""
        rows, columns = self.places
        gram = grams(unpack(terms, self._shape))
        # crossed[e, f] is the entry of f's term in e's column.
        crossed = terms.T[columns].take(rows, axis=1)
        matrix = np.zeros((len(self), len(self)))
        for m, n in itertools.combinations_with_replacement(range(3), 2):
            e, f = self._spans[m], self._spans[n]
            if m == n:
                shared, factor = gram[m - 1] * gram[m - 2], columns[e, None] == columns[e]
            else:
                shared, factor = gram[3 - m - n], crossed[e, f] * crossed[f, e].T
            np.multiply(shared[rows[e]].take(rows[f], axis=1), factor, out=matrix[e, f])
        return matrix

    def step(self, terms: Array, right: Array, shift: Array | float) -> Array:
        """Solve (JᵀJ + shift) p = right. `shift` is a number, or one for each entry."""
        shifts = np.broadcast_to(shift, terms.shape)
        if len(self) > (CHEAP_DIRECT if self.free.all() else LARGEST_DIRECT):
            return _iterative_step(terms, self._shape, right, shifts, self.free)
        step = np.zeros_like(terms)
        if len(self):
            matrix = self.normal_matrix(terms)
            matrix.flat[:: len(self) + 1] += shifts[self.places]
            _, solved, failed = lapack.dposv(matrix.T, right[self.places], lower=1, overwrite_a=1)
            step[self.places] = 0 if failed else solved
        return step

    def movable(self, terms: Array) -> Array:
        """A mask of the entries that can change while the terms stay exact, to first order."""
        mask = np.zeros_like(self.free)
        if len(self):
            mask[self.places] = np.linalg.norm(null_space(self.normal_matrix(terms)), axis=1) > 1e-4
        return mask


def _iterative_step(terms: Array, shape: Shape, right: Array, shifts: Array, free: Array) -> Array:
    """By conjugate gradients, with the diagonal blocks as the preconditioner."""
    hessian = Hessian(terms[None], shape, np.zeros((1, len(terms))))
    gram = grams(unpack(terms, shape))
    ridge = np.diag(shifts.mean(axis=1) + 1e-9)
    inverses = [np.linalg.inv(gram[mode - 1] * gram[mode - 2] + ridge) for mode in range(3)]

    def operator(apply: Callable[[Array], Array]) -> LinearOperator:
        size = terms.size, terms.size
        return LinearOperator(size, lambda x: free * apply(x.reshape(terms.shape)), dtype=float)

    matrix = operator(lambda x: hessian.times(x[None])[0] + shifts * x)
    guess = operator(lambda x: pack(list(map(np.matmul, inverses, unpack(x, shape)))))
    step, _ = cg(matrix, (free * right).ravel(), rtol=1e-2, maxiter=_CG_STEPS, M=guess)
    return step.reshape(terms.shape)


class _Descent:
    """Steps towards zero error, damped in proportion to the error. A step that fails is undone."""

    def __init__(self, tensor: Array, terms: Array, free: Array) -> None:
        self._tensor, self._unknowns = tensor, Unknowns(free, tensor.shape)
        self.terms, self._residual = terms, residual(tensor, terms)
        self.error = float(np.linalg.norm(self._residual))
        self._damping_factor = 0.1

    def advance(self) -> None:
        descent = _negative_gradient(self._residual, self.terms)
        damping = self._damping_factor * self.error + 1e-13
        trial = self.terms + self._unknowns.step(self.terms, descent, damping)
        difference = residual(self._tensor, trial)
        if (error := float(np.linalg.norm(difference))) < self.error:
            self.terms, self._residual, self.error = trial, difference, error
            self._damping_factor /= 2
        else:
            self._damping_factor *= 8


def refit(tensor: Array, terms: Array, free: Array) -> Steps[Array | None]:
    """Exact terms that differ from these only where they are free; None if none are near."""
    run = _Descent(tensor, terms, free)
    errors = [run.error]
    while not run.error < EXACT:
        slow = len(errors) > _WINDOW and not run.error < 0.5 * errors[-1 - _WINDOW]
        if slow or len(errors) > _MOST_STEPS or np.abs(run.terms).max() > LARGEST:
            return None
        run.advance()
        errors.append(run.error)
        yield
    return run.terms


def settled(tensor: Array, terms: Array) -> Steps[Array]:
    """The terms after a long descent, however slowly it gains."""
    run = _Descent(tensor, terms, np.ones(terms.shape, bool))
    for _ in range(_PATIENT_STEPS):
        if run.error < EXACT:
            break
        run.advance()
        yield
    return run.terms


def pulled(tensor: Array, terms: Array, unknowns: Unknowns, goal: Array, pull: Array) -> Array:
    """One step on the squared error plus Σ pull·(x − goal)²."""
    difference = residual(tensor, terms)
    right = _negative_gradient(difference, terms) + pull * (goal - terms)
    return terms + unknowns.step(terms, right, pull + 0.02 * np.linalg.norm(difference) + 1e-6)
