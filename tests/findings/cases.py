import functools

import numpy as np
import xarray as xr

import mpiparo

HOSTILE = ["<script>alert(1)</script>", "$x$ & <b>y", "=1+1"]


def study(seed=0, samples=24, noise=0.02):
    """Labelled peaks, with noise that differs by sample; and the true factors."""
    rng, nm = np.random.default_rng(seed), np.arange(300.0, 400, 5)
    peaks = np.exp(-(((nm[:, None] - [330, 365]) / 20) ** 2))
    factors = [0.2 + rng.random((samples, 2)), peaks, 0.1 + np.eye(5, 2) + 0.5 * rng.random((5, 2))]
    levels = noise * np.exp(0.4 * rng.normal(size=(samples, 1, 1)))
    values = np.einsum("ir,jr,kr->ijk", *factors) + levels * rng.normal(size=(samples, 20, 5))
    coords = {"sample": [f"s{k}" for k in range(samples)], "nm": nm, "site": [*HOSTILE, "d", "e"]}
    return xr.DataArray(values, coords, list(coords)), factors


@functools.cache
def fitted():
    return study()[0], mpiparo.decompose(study()[0], 2, nonneg=True)
