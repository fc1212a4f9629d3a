"""Best rank-1 approximation of 2×2 and 2×2×2 tensors, in terms of the vectors' angles.

With u_n = (cos h_n, sin h_n), the contraction of a tensor W with every u_n is a sum of waves,

    Σ_k r_k cos θ_k,    θ_k = s_k · h + arg c_k,    r_k = |c_k|,

with one s_k from each opposite pair of sign patterns (±1, …, ±1), and with c_k the contraction
of W with the vectors (1, −i s_kn), over 2^(N−1).

A matrix has two waves, and two angles to make both peak: σ = r_0 + r_1. Unlike the formula of
the paper's Appendix A, this has no difference under a square root.

A 2×2×2 tensor has four waves. Their patterns can be chosen to add up to zero, so the θ_k are free
but for their sum Δ = Σ arg c_k (mod 2π), which by symmetry may be taken in [0, π]. At the maximum
every r_k sin θ_k is the same, and only the weakest wave's θ can exceed π/2. With ρ_k the weakest
amplitude over r_k, that θ is the first root of

    F(θ) = θ + Σ_others arcsin(ρ_k sin θ) = Δ.

F is concave with F(0) = 0, so Newton's method from 0 rises to the root and never passes it. This
solves the problem of Algorithm 4 without its degenerate cases, and as the data is never squared
it works at any scale.
"""

import functools

import numpy as np

from mpiparo.arrays import Array


def _wave_matrix(patterns: list[tuple[int, ...]]) -> Array:
    """The map from a flattened tensor to the real and imaginary parts of its c_k, interleaved."""
    waves = [
        functools.reduce(np.kron, [np.array([1, -1j * sign]) for sign in signs])
        for signs in patterns
    ]
    return np.stack(waves, axis=1).view(np.float64) / len(patterns)


_WAVES_22 = _wave_matrix([(1, 1), (1, -1)])
_WAVES_222 = _wave_matrix([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
# These recover h from the s_k · h. The fourth wave then follows from the other three.
_ANGLES_22 = np.array([[1, 1], [1, -1]]) / 2
_ANGLES_222 = np.array([[1, 1, 0], [1, 0, -1], [0, 1, -1], [0, 0, 0]]) / 2
_INDICES = np.arange(4)
_SMALLEST = np.finfo(np.float64).smallest_subnormal
# A few roundings of π. An error in Δ changes σ by at most as much, relatively.
_TOLERANCE = 2e-15
# Usually five suffice. At a multiple root each step still halves the error in Δ.
_NEWTON_STEPS = 64


def on_circle(angles: Array) -> Array:
    """The unit vectors (cos, sin) at `angles`, along a new last axis."""
    return np.exp(1j * angles)[..., None].view(np.float64)


def best_22(matrices: Array) -> tuple[Array, list[Array]]:
    """The largest singular value (…) and its two vectors (…, 2) of matrices (…, 2, 2)."""
    waves = (matrices.reshape(*matrices.shape[:-2], 4) @ _WAVES_22).view(np.complex128)
    vectors = on_circle(-np.angle(waves) @ _ANGLES_22)
    return np.abs(waves).sum(axis=-1), [vectors[..., 0, :], vectors[..., 1, :]]


def best_222(tensors: Array) -> tuple[Array, list[Array]]:
    """The globally best weight (…) and three unit vectors (…, 2) of tensors (…, 2, 2, 2)."""
    batch = tensors.shape[:-3]
    waves = (tensors.reshape(-1, 8) @ _WAVES_222).view(np.complex128)
    amplitudes, phases = np.abs(waves), np.arctan2(waves.imag, waves.real)
    total = (phases.sum(axis=1, keepdims=True) + np.pi) % (2 * np.pi) - np.pi
    shares = _share_out(np.abs(total), np.maximum(amplitudes, _SMALLEST))
    vectors = on_circle((np.sign(total) * shares - phases) @ _ANGLES_222).reshape(*batch, 3, 2)
    sigma = np.vecdot(amplitudes, np.cos(shares)).reshape(batch)
    return sigma, [vectors[..., mode, :] for mode in range(3)]


def _share_out(total: Array, amplitudes: Array) -> Array:
    """The θ_k (M, 4) that add up to `total` (M, 1) and maximise Σ r_k cos θ_k."""
    weakest = amplitudes.argmin(axis=1, keepdims=True) == _INDICES
    ratios = amplitudes.min(axis=1, keepdims=True) / amplitudes
    slack = np.sqrt((1 - ratios) * (1 + ratios))
    theta = total / ratios.sum(axis=1, keepdims=True)
    for _ in range(_NEWTON_STEPS):
        scaled = ratios * np.cos(theta)
        # Sine and cosine together keep the digits that arcsin loses near π/2.
        cosines = np.where(weakest, scaled, np.hypot(slack, scaled))
        shares = np.arctan2(ratios * np.sin(theta), cosines)
        missing = total - np.add.reduce(shares, axis=1, keepdims=True)
        unsolved = missing > _TOLERANCE
        if not np.count_nonzero(unsolved):
            break
        slope = np.add.reduce(scaled / cosines, axis=1, keepdims=True)
        # The slope can round to zero, and the root cannot lie beyond the total.
        theta = np.minimum(theta + unsolved * missing / np.maximum(slope, _TOLERANCE / 4), total)
    return shares
