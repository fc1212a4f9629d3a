"""Files that are larger than the memory, beside the same fits in memory.

python scripts/benchmarks/streamed.py errors [CASE ...]  # under a quarter of the file's size
python scripts/benchmarks/streamed.py growth             # time and peak memory of whole commands
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
from cases import indian_pines, shipped_with_tensorly
from memory import IDLE, MPIPARO, peak_of

import mpiparo
from mpiparo import problems
from mpiparo.arrays import Array, tiles, whole
from mpiparo.kernels.rebuild import full_tensor


def unequal(shape: tuple[int, ...], rank: int, noise: float) -> Callable[[], Array]:
    """Components whose weights span a decade, under noise of that share of their norm."""

    def make() -> Array:
        rng = np.random.default_rng(2000)
        factors = [rng.standard_normal((size, rank)) for size in shape]
        signal = full_tensor(np.geomspace(1, 0.1, rank), factors, whole(shape))
        return signal + noise * signal.std() * rng.standard_normal(shape)

    return make


def bikes() -> Array:
    from tlviz.data import load_oslo_city_bike

    return load_oslo_city_bike().values.astype(float)


# The tensor, the ranks, and further keywords.
CASES = {
    "pines": (indian_pines, (5, 10, 15), {}),
    "pines-nonneg": (indian_pines, (5,), {"nonneg": True}),
    "bikes": (bikes, (3,), {"nonneg": True}),
    "kinetic": (lambda: shipped_with_tensorly("kinetic"), (4,), {}),
    "20dB": (problems.random((250, 200, 160), 12, snr=20, rng=2000).tensor, (12,), {}),
    "0dB": (unequal((250, 200, 160), 10, 1.0), (10,), {}),
    "order4": (unequal((60, 50, 50, 40), 6, 0.5), (6,), {}),
    "long": (unequal((20000, 30, 20), 5, 0.5), (5,), {}),
}


def errors(arguments: argparse.Namespace, folder: Path) -> None:
    print("| Tensor | R | Reads | Squared error, over that in memory | Seconds | In memory |")
    for name in arguments.names or CASES:
        make, ranks, keywords = CASES[name]
        np.save(path := folder / "data.npy", tensor := make())
        for rank in ranks:
            rows = []
            for seed in range(arguments.seeds):
                plain = mpiparo.decompose(tensor, rank, rng=seed, **keywords)
                found = mpiparo.decompose(
                    path, rank, rng=seed, memory=tensor.nbytes / 4, **keywords
                )
                excess = 100 * ((found.relative_error / plain.relative_error) ** 2 - 1)
                rows.append((found.options["reads"], excess, found.seconds, plain.seconds))
            (reads, excess, *seconds), ends = np.median(rows, axis=0), np.sort(rows, axis=0)
            print(
                f"| {name} | {rank} | {reads:.0f}, at most {ends[-1, 0]:.0f} | {excess:+.3f}% "
                f"({ends[0, 1]:+.3f} to {ends[-1, 1]:+.3f}) | {seconds[0]:.2g} "
                f"| {seconds[1]:.2g} |",
                flush=True,
            )


def growth(arguments: argparse.Namespace, folder: Path) -> None:
    """Movies of 16-bit integers with a chunk for each frame, at rank 10."""
    idle, path = peak_of(1, [sys.executable, "-c", IDLE])[0], folder / "movie.h5"
    for frames in 500, 5000:
        movie, rng = problems.random((frames, 500, 500), 10, rng=2000), np.random.default_rng(0)
        with h5py.File(path, "w") as file:
            stored = file.create_dataset("movie", movie.shape, "int16", chunks=(1, 500, 500))
            for box in tiles(whole(movie.shape), 2**23):
                signal = (100 * movie.tensor(box)).astype("int16")
                stored[box] = signal + rng.integers(-170, 171, signal.shape, "int16")
        began = time.perf_counter()
        command = ["decompose", str(path), "--rank", "10", "--memory", "60M", "--json", "--quiet"]
        peak, output = peak_of(1, [*MPIPARO, *command])
        facts, seconds = json.loads(output), time.perf_counter() - began
        print(
            f"{path.stat().st_size / 1e6:.0f} MB: {seconds:.3g} s, {(peak - idle) / 1e6:.0f} MB "
            f"beyond an idle interpreter, an error of {facts['relative_error']:.5f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = {task.__name__: task for task in (errors, growth)}
    parser.add_argument("task", choices=tasks)
    parser.add_argument("names", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tasks[arguments.task](arguments, Path(folder))


if __name__ == "__main__":
    main()
