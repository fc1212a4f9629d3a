"""Plain in-memory tensors and independent answers for the rank-1 tests."""

import json
from pathlib import Path

import numpy as np

REFERENCE = json.loads((Path(__file__).parents[1] / "data/rank1_reference.json").read_text())
MODES = "ijlmnopq"


class Dense:
    """A `Target` for one tensor, or for an array (B, K, …) of them, and a `Projectable`."""

    def __init__(self, tensor):
        self.tensor = np.asarray(tensor, dtype=float)
        self.shape = self.tensor.shape
        self.calls = []

    def mttkrp_sweep(self, vectors):
        self.calls.append(("sweep", vectors[0][..., 0].size))
        modes = MODES[: len(vectors)]
        for mode in modes:
            others = [n for n in range(len(modes)) if modes[n] != mode]
            inputs = ",".join(f"...{modes[n]}" for n in others)
            yield np.einsum(
                f"...{modes},{inputs}->...{mode}", self.tensor, *(vectors[n] for n in others)
            )

    def project(self, pairs):
        self.calls.append(("project", pairs[0][..., 0, 0].size))
        modes, result = MODES[: len(pairs)], self.tensor
        for mode, pair in zip(modes, pairs, strict=True):
            result = np.einsum(
                f"...{modes},...z{mode}->...{modes.replace(mode, 'z')}", result, pair
            )
        return result

    def leading_vectors(self, mode, count):
        unfolding = np.moveaxis(self.tensor, mode, 0).reshape(self.shape[mode], -1)
        return np.linalg.svd(unfolding, full_matrices=False)[0].T[:count]

    def contracted(self, mode, vector):
        return Dense(np.expand_dims(np.tensordot(self.tensor, vector, (mode, 0)), mode))


def random_vectors(rng, shape, batch):
    vectors = [rng.standard_normal((*batch, size)) for size in shape]
    return [vector / np.linalg.norm(vector, axis=-1, keepdims=True) for vector in vectors]


def outer(vectors):
    modes = MODES[: len(vectors)]
    return np.einsum(",".join(f"...{mode}" for mode in modes) + f"->...{modes}", *vectors)


def value(tensor, vectors):
    """The tensor contracted with every vector."""
    return (tensor * outer(vectors)).sum(axis=tuple(range(-len(vectors), 0)))


def assert_attained(tensor, sigma, vectors, atol=1e-13):
    """The vectors have unit length, and `sigma` is their weight and is not negative."""
    for vector in vectors:
        np.testing.assert_allclose(np.linalg.norm(vector, axis=-1), 1, rtol=1e-14)
    np.testing.assert_allclose(value(tensor, vectors), sigma, rtol=1e-13, atol=atol)
    assert np.all(sigma >= 0)
