"""Cheap sweeps on a batch of models, which minimise ‖T − X‖² + λ Σ w_r².

Where ALS solves for a factor, a sweep takes one gradient step, scaled by the diagonal of the normal
equations and with Nesterov's momentum. Only matrix products remain, in single precision, and only
the tensor's fibres that are not zero take part.
"""

import numpy as np

from mpiparo.arrays import Array

_MOMENTUM = 0.96
_LONGEST_STEP = 0.4
# Terms that resemble one another overshoot together. Their likeness is measured this often.
_CHECK_EVERY = 10
_SAFE = 1.5


class Sweeps:
    """Factors are held as (I, B, R), so that one product contracts the tensor for all B models."""

    def __init__(self, tensor: Array) -> None:
        self._shape, self._energy = tensor.shape, float(np.square(tensor).sum())
        self._fibres = []
        for mode in range(3):
            turned = tensor.transpose(mode, mode - 2, mode - 1)
            first, second = np.nonzero(np.abs(turned).max(axis=0) > 1e-9)
            self._fibres.append((first, second, turned[:, first, second].astype(np.float32)))

    def relax(self, terms: Array, ridge: Array, count: int) -> tuple[Array, Array, Array]:
        """The terms (B, R, ΣI) after `count` sweeps, their squared errors, and their Σ w_r²."""
        stacked = np.ascontiguousarray(terms.transpose(2, 0, 1), np.float32)
        factors = np.split(stacked, np.cumsum(self._shape)[:2])
        speeds, grams = [np.zeros_like(f) for f in factors], [_gram(f) for f in factors]
        stiffness, lengths = (1 + ridge[:, None]).astype(np.float32), {}
        for sweep in range(count):
            for mode, (factor, speed) in enumerate(zip(factors, speeds, strict=True)):
                normal = grams[mode - 1] * grams[mode - 2]
                diagonal = normal.reshape(len(normal), -1)[:, :: normal.shape[1] + 1]
                diagonal *= stiffness
                diagonal += 1e-6
                if sweep % _CHECK_EVERY == 0:
                    lengths[mode] = _step_lengths(normal, diagonal)
                speed *= _MOMENTUM
                factor += speed
                step = self._contracted(factors, mode)
                step -= _times(factor, normal)
                step *= lengths[mode] / diagonal
                speed += step
                factor += step
                grams[mode] = _gram(factor)
        overlaps = grams[0] * grams[1] * grams[2]
        matched = (self._contracted(factors, 0) * factors[0]).sum(axis=(0, 2), dtype=float)
        errors = self._energy - 2 * matched + overlaps.sum(axis=(1, 2), dtype=float)
        # Rounding can make an error negative, and overflow can make it NaN.
        errors = np.where(np.isfinite(errors), np.abs(errors), np.inf)
        return stacked.transpose(1, 2, 0), errors, np.trace(overlaps, axis1=1, axis2=2)

    def _contracted(self, factors: list[Array], mode: int) -> Array:
        first, second, fibres = self._fibres[mode]
        products = factors[mode - 2].take(first, axis=0)
        products *= factors[mode - 1].take(second, axis=0)
        return (fibres @ products.reshape(len(first), -1)).reshape(factors[mode].shape)


def _gram(factor: Array) -> Array:
    # Without the copy NumPy calls BLAS's symmetric product, which is slower at these sizes.
    return factor.transpose(1, 2, 0).copy() @ factor.transpose(1, 0, 2)


def _times(factor: Array, normal: Array) -> Array:
    image = np.empty_like(factor)
    np.matmul(factor.transpose(1, 0, 2), normal, out=image.transpose(1, 0, 2))
    return image


def _step_lengths(normal: Array, diagonal: Array) -> Array:
    """From Gershgorin's bound on the scaled matrix."""
    scale = diagonal**-0.5
    crowding = (np.abs(normal) @ scale[..., None])[..., 0] * scale
    return np.minimum(_LONGEST_STEP, _SAFE / crowding)
