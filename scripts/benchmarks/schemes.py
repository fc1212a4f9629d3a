"""The time to an exact scheme, on one process and one thread, start-up aside.

A case is MNP:RANK, or a name with its rank. Each scheme is checked here once more, by running its
Python function on random integer matrices.

    python scripts/benchmarks/schemes.py [CASE ...] [--seeds N] [--first-seed S] [--limit SECONDS]
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array

CASES = "222:7 223:11 333:23 244:26 334:29 245:33 335:36 344:38 complex:3 karatsuba:3 quaternions:8"


def hamilton(a: Array, b: Array) -> list[int]:
    return [a[0] * b[0] - a[1:] @ b[1:], *(a[0] * b[1:] + b[0] * a[1:] + np.cross(a[1:], b[1:]))]


PRODUCTS: dict[str, tuple[Callable[[Array, Array], Any], int]] = {
    "complex": (lambda a, b: [a[0] * b[0] - a[1] * b[1], a @ b[::-1]], 2),
    "karatsuba": (np.convolve, 2),
    "toom3": (np.convolve, 3),
    "toom4": (np.convolve, 4),
    "cross": (np.cross, 3),
    "quaternions": (hamilton, 4),
}


def input_for(name: str, folder: Path) -> tuple[int, ...] | Path:
    if name.isdigit():
        return tuple(map(int, name))
    product, size = PRODUCTS[name]
    units = np.eye(size, dtype=int)
    np.save(folder / "tensor.npy", [[product(a, b) for b in units] for a in units])
    return folder / "tensor.npy"


def check(scheme: mpiparo.Scheme, data: tuple[int, ...] | Path) -> None:
    names: dict[str, Any] = {}
    exec(scheme.to_python(), names)
    rng = np.random.default_rng(0)
    if isinstance(data, Path):
        tensor = np.load(data)
        a, b = (rng.integers(-99, 100, (size, 3, 3)) for size in tensor.shape[:2])
        expected = np.einsum("ijk,ixy,jyz->kxz", tensor, a, b)
    else:
        a, b = (rng.integers(-99, 100, (*sizes, 3, 3)) for sizes in (data[:2], data[1:]))
        expected = np.einsum("ijxy,jkyz->ikxz", a, b)
    np.testing.assert_array_equal(names["multiply"](a, b), expected)


def row(case: str, seeds: range, limit: float, folder: Path) -> str:
    name, rank = case.split(":")
    data, seconds, schemes = input_for(name, folder), [], []
    for seed in seeds:
        began = time.perf_counter()
        scheme = mpiparo.find_scheme(data, int(rank), rng=seed, time_limit=limit).scheme
        seconds.append(time.perf_counter() - began)
        if scheme is not None:
            check(scheme, data)
            schemes.append(scheme)
    ternary = sum(scheme.ternary for scheme in schemes)
    additions = f"{statistics.median(s.additions for s in schemes):g}" if schemes else "-"
    times = f"{statistics.median(seconds):.3g} | {max(seconds):.3g}"
    return f"| {case} | {len(schemes)} of {len(seeds)} | {ternary} | {times} | {additions} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=CASES.split(), help=", ".join(PRODUCTS))
    parser.add_argument("--seeds", type=int, default=9)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--limit", type=float, default=300)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print("| Case | Found | Ternary | Median s | Longest s | Median additions |")
    print("|---|---|---|---|---|---|")
    mpiparo.find_scheme((1, 2, 1), 2)
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        for case in arguments.cases:
            print(row(case, seeds, arguments.limit, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
