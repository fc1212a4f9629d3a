"""Check how often the default `best_rank1` matches the best of 200 random starts.

The tensors are Gaussian. The 200 starts are not those of the default, and ALS takes each of them
to convergence. ALS from the SVD start, the usual method, is shown for comparison.
"""

import argparse
import sys
import time

import numpy as np

import mpiparo
from mpiparo.arrays import Shape, format_shape

STARTS = 200
REQUIRED_SHARE = 0.98
# Weights this close belong to one optimum.
TOLERANCE = 1e-8


def trial(shape: Shape, number: int) -> tuple[float, float, float]:
    """The weights of the default and of the SVD start over the reference; the default's time."""
    rng = np.random.default_rng([number, *shape])
    tensor = rng.standard_normal(shape)
    reference = mpiparo.best_rank1(
        tensor, method="als", init="random", starts=STARTS, rng=rng, tol=1e-10
    ).weight
    usual = mpiparo.best_rank1(tensor, method="als", init="svd").weight
    began = time.process_time()
    default = mpiparo.best_rank1(tensor).weight
    return default / reference, usual / reference, time.process_time() - began


def check(shape: Shape, count: int) -> bool:
    """Print one shape's figures, and say whether the default does well enough."""
    default, usual, seconds = np.array([trial(shape, number) for number in range(count)]).T
    matched = default >= 1 - TOLERANCE
    print(
        f"{format_shape(shape)}: the default matches on {matched.sum()} of {count} tensors "
        f"and does better on {np.sum(default > 1 + TOLERANCE)}; "
        f"worst shortfall {max(0, 1 - default.min()):.1e}; "
        f"median CPU time {1000 * np.median(seconds):.0f} ms; "
        f"the SVD start matches on {np.sum(usual >= 1 - TOLERANCE)}",
        flush=True,
    )
    return bool(matched.mean() >= REQUIRED_SHARE)


def shape_from(text: str) -> Shape:
    return tuple(int(size) for size in text.split("x"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    shapes = [(10,) * 3, (20,) * 3, (10,) * 4]
    parser.add_argument("--shapes", type=shape_from, nargs="+", default=shapes, metavar="IxJxK")
    parser.add_argument("--tensors", type=int, default=300, help="how many of each shape")
    arguments = parser.parse_args()
    if arguments.tensors < 1:
        parser.error("--tensors must be at least 1")
    passed = [check(shape, arguments.tensors) for shape in arguments.shapes]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
