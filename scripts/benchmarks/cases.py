"""The tensors that the benchmarks use. Those of the N-way toolbox need MPIPARO_SAMPLES."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiparo import problems
from mpiparo.arrays import Array


@dataclass(frozen=True)
class Case:
    """`make` gives the tensor, with NaN in its gaps. ALS peers make `sweeps`, if given."""

    title: str
    make: Callable[[], Array]
    rank: int
    nonneg: bool = False
    sweeps: int | None = None


def shipped_with_tensorly(name: str) -> Array:
    from tensorly import datasets

    return np.ascontiguousarray(getattr(datasets, f"load_{name}")().tensor, dtype=float)


def indian_pines() -> Array:
    return shipped_with_tensorly("indian_pines")


def _pines_with_gaps() -> Array:
    tensor = indian_pines()
    tensor[np.random.default_rng(0).random(tensor.shape) < 0.3] = np.nan
    return tensor


def _nway(name: str) -> Array:
    from scipy.io import loadmat

    path = Path(os.environ.get("MPIPARO_SAMPLES", "."), "nway", name)
    return np.ascontiguousarray(loadmat(str(path))["X"], dtype=float)


def _planted(shape: tuple[int, ...], rank: int, collinearity: float | None = None) -> Array:
    return problems.random(shape, rank, snr=20, collinearity=collinearity, rng=1000).tensor()


MEASURED = {
    "pines": Case("Indian Pines, R=30", indian_pines, 30, sweeps=500),
    "amino": Case("Amino acids, R=3", lambda: _nway("claus.mat"), 3),
    "serology": Case(
        "COVID-19 serology, R=6", lambda: shipped_with_tensorly("covid19_serology"), 6
    ),
    "kinetic": Case("Kinetic fluorescence, R=4", lambda: shipped_with_tensorly("kinetic"), 4),
    "planted": Case("300³, R=32, 20 dB", lambda: _planted((300,) * 3, 32), 32),
    "collinear": Case("300³, R=32, 20 dB, cosines 0.9", lambda: _planted((300,) * 3, 32, 0.9), 32),
    "order4": Case("50⁴, R=16, 20 dB", lambda: _planted((50,) * 4, 16), 16),
    "sugar": Case("Sugar, R=4, 4% missing", lambda: _nway("sugar.mat"), 4),
    "gaps": Case("Indian Pines, R=20, 30% hidden", _pines_with_gaps, 20),
    "nonneg": Case("Indian Pines, R=20, nonnegative", indian_pines, 20, nonneg=True),
}


def _kernel(layer: str, channels: int, rank: int) -> Case:
    def make() -> Array:
        from huggingface_hub import hf_hub_download
        from safetensors.numpy import load_file

        weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        return weights[f"{layer}.conv1.weight"].reshape(channels, channels, 9).astype(float)

    return Case(f"{channels}×{channels}×9, R={rank}", make, rank)


HIGH_RANK = {
    "64": _kernel("layer1.0", 64, 150),
    "256": _kernel("layer3.1", 256, 600),
    "512": _kernel("layer4.1", 512, 1500),
    "planted": Case("50³, R=150, 20 dB", lambda: _planted((50,) * 3, 150), 150),
}


def _matmul(m: int, n: int, p: int, rank: int) -> Case:
    return Case(f"⟨{m},{n},{p}⟩, R={rank}", problems.matmul(m, n, p).tensor, rank)


def exact_cases(name: str, count: int) -> list[Case]:
    """One multiplication tensor, or `count` draws of the paper's collinear one."""
    if name != "blocks":
        return [_matmul(*map(int, name), EXACT_RANKS[name])]
    return [
        Case("Collinear 5³, R=8", problems.collinear(rng=1000 + k).tensor, 8) for k in range(count)
    ]


EXACT_RANKS = {"222": 7, "232": 11, "333": 23, "blocks": 8, "233": 15, "234": 20, "334": 29}
