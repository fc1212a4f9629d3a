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
    """`make` gives the tensor, with NaN in its gaps. The fields from `starts` on bind the peers.

    A start ends after `sweeps` of ALS, or `steps` of Gauss-Newton. ALS also ends when a sweep
    changes the relative error by less than `tol`.
    """

    title: str
    make: Callable[[], Array]
    rank: int
    nonneg: bool = False
    starts: int = 3
    sweeps: int = 1000
    steps: int = 500
    tol: float = 1e-8

    def limits(self) -> str:
        return f"starts={self.starts}, sweeps={self.sweeps}, steps={self.steps}, tol={self.tol:g}"


def shipped_with_tensorly(name: str) -> Array:
    from tensorly import datasets

    return np.ascontiguousarray(getattr(datasets, f"load_{name}")().tensor, dtype=float)


def indian_pines() -> Array:
    return shipped_with_tensorly("indian_pines")


def _nway(name: str) -> Array:
    from scipy.io import loadmat

    path = Path(os.environ.get("MPIPARO_SAMPLES", "."), "nway", name)
    return np.ascontiguousarray(loadmat(str(path))["X"], dtype=float)


def _planted(shape: tuple[int, ...], rank: int, collinearity: float | None = None) -> Array:
    return problems.random(shape, rank, snr=20, collinearity=collinearity, rng=1000).tensor()


MEASURED = {
    "pines": Case("Indian Pines, R=30", indian_pines, 30, starts=1, sweeps=400, steps=200),
    "amino": Case("Amino acids, R=3", lambda: _nway("claus.mat"), 3),
    "serology": Case(
        "COVID-19 serology, R=6", lambda: shipped_with_tensorly("covid19_serology"), 6, steps=200
    ),
    "kinetic": Case(
        "Kinetic fluorescence, R=4",
        lambda: shipped_with_tensorly("kinetic"),
        4,
        starts=2,
        sweeps=500,
        steps=200,
    ),
    "sugar": Case("Sugar, R=4, 4% missing", lambda: _nway("sugar.mat"), 4, starts=2, steps=100),
    "planted": Case(
        "150³, R=16, 20 dB", lambda: _planted((150,) * 3, 16), 16, sweeps=100, steps=50
    ),
    "collinear": Case(
        "150³, R=16, 20 dB, cosines 0.9",
        lambda: _planted((150,) * 3, 16, 0.9),
        16,
        starts=1,
        sweeps=300,
        steps=200,
    ),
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
    return Case(f"⟨{m},{n},{p}⟩, R={rank}", problems.matmul(m, n, p).tensor, rank, tol=0)


def exact_cases(name: str, count: int) -> list[Case]:
    """One multiplication tensor, or `count` draws of the paper's collinear one."""
    if name != "blocks":
        return [_matmul(*map(int, name), EXACT_RANKS[name])]
    return [
        Case("Collinear 5³, R=8", problems.collinear(rng=1000 + k).tensor, 8, tol=0)
        for k in range(count)
    ]


EXACT_RANKS = {"222": 7, "232": 11, "333": 23, "blocks": 8, "233": 15, "234": 20, "334": 29}
