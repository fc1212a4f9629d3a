"""Check both 2×2×2 solvers on all 5⁸ tensors with entries in −2..2, and at extreme scales.

The oracle is an upper bound that shares nothing with the solvers. For the matrix M = W_0 e_0 +
W_1 e_1, twice the largest singular value is |P e| + |Q e|, where P e = (m_00 + m_11, m_10 − m_01)
and Q e = (m_00 − m_11, m_10 + m_01). By Cauchy-Schwarz, for any 0 < l < 1,

    4σ² ≤ the largest eigenvalue of PᵀP / l + QᵀQ / (1 − l),

which is convex in l and tight at its minimum. A solver's vectors give a lower bound, so where the
two meet the solver is proved right.
"""

import argparse
import sys

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.rank1.angles import best_222
from mpiparo.rank1.sextic import best_222_sextic

SOLVERS = {"angles": best_222, "sextic": best_222_sextic}
COUNT = 5**8
TOLERANCE = 1e-9


def integer_tensors(numbers: Array) -> Array:
    """The tensors whose entries, plus 2, are the base-5 digits of `numbers`."""
    return (numbers[:, None] // 5 ** np.arange(8) % 5 - 2.0).reshape(-1, 2, 2, 2)


def upper_bound(tensors: Array) -> Array:
    """The best weight of tensors (M, 2, 2, 2), from above, by ternary search over logit l."""
    (a, b), (c, d) = tensors.transpose(1, 2, 3, 0)
    p, q = (
        np.einsum("ikm,ilm->klm", rows, rows).reshape(4, -1)
        for rows in (np.array([a + d, c - b]), np.array([a - d, c + b]))
    )

    def bound(logit: Array) -> Array:
        s00, s01, _, s11 = p * (1 + np.exp(-logit)) + q * (1 + np.exp(logit))
        return np.sqrt((s00 + s11) / 2 + np.hypot((s00 - s11) / 2, s01)) / 2

    centre, radius = np.zeros(len(tensors)), 40.0
    while radius > 1e-15:
        centre += (
            np.where(bound(centre - radius / 3) < bound(centre + radius / 3), -1, 1) * radius / 3
        )
        radius *= 2 / 3
    return bound(centre)


def worst_error(solver: str, tensors: Array, best: Array, scale: float) -> float:
    """The largest relative error of a solver's weight, or of the weight that its vectors attain."""
    sigma, vectors = SOLVERS[solver](scale * tensors)
    attained = np.einsum("mijk,mi,mj,mk->m", tensors, *vectors)
    attained /= np.linalg.norm(vectors, axis=-1).prod(axis=0)
    errors = np.abs([sigma / scale - best, attained - best])
    return float((errors / np.where(best == 0, 1.0, best)).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scales", type=float, nargs="+", default=[1.0, 1e-100, 1e100])
    scales = parser.parse_args().scales
    cases = [(solver, scale) for solver in SOLVERS for scale in scales]
    errors = np.zeros(len(cases))
    for part in chunks(COUNT, 5**5):
        tensors = integer_tensors(np.arange(part.start, part.stop))
        best = upper_bound(tensors)
        found = [worst_error(solver, tensors, best, scale) for solver, scale in cases]
        errors = np.maximum(errors, found)
    for (solver, scale), error in zip(cases, errors, strict=True):
        print(f"{solver}, scale {scale:g}: worst relative error {error:.1e} on {COUNT} tensors")
    return 0 if errors.max() <= TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
