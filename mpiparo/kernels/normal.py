"""The normal equations ΓA = M of one factor A, of shape (B, R, I).

Γ is (B, R, R) where all indices of the mode share it. Where entries are missing each index has its
own, and Γ is (B, R, R, I).
"""

import numpy as np

from mpiparo.arrays import Array


def times(gram: Array, factor: Array) -> Array:
    """ΓA. Γ may be only some of its rows."""
    return gram @ factor if gram.ndim == 3 else np.einsum("brsi,bsi->bri", gram, factor)


def between(gram: Array, factor: Array) -> Array:
    """(B, R, R): the terms of ⟨A, ΓA⟩, for each pair of components."""
    if gram.ndim == 3:
        return gram * (factor @ factor.mT)
    return np.einsum("brsi,bri,bsi->brs", gram, factor, factor)


def diagonal(gram: Array) -> Array:
    """Γ's diagonal, as (B, R, I or 1)."""
    entries = gram.diagonal(axis1=1, axis2=2)
    return entries[..., None] if gram.ndim == 3 else entries.mT


def shifted(gram: Array, shift: Array | float) -> Array:
    """Γ with `shift`, a number or (B, R), added to its diagonal."""
    addition = np.asarray(shift)[..., None] * np.eye(gram.shape[1])
    return gram + (addition if gram.ndim == 3 else addition[..., None])


def solve(gram: Array, right: Array) -> Array:
    """Γ⁻¹ times a factor."""
    if gram.ndim == 3:
        return solved(gram, right)
    return solved(gram.transpose(0, 3, 1, 2), right.mT[..., None])[..., 0].mT


def solved(matrices: Array, right: Array) -> Array:
    """A batch's solutions, with NaN for a singular matrix, so that only its own start suffers."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        pairs = zip(matrices[:, None], right[:, None], strict=True)
        return np.concatenate([solved(*pair) for pair in pairs])


def inverse(matrices: Array) -> Array:
    return solved(matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape))
