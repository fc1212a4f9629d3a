"""How often the outlier rule and split-half validation are right on planted tensors.

python scripts/benchmarks/study.py outliers   [--draws 120] [--first-seed 1000]
python scripts/benchmarks/study.py validation [--draws 40] [--first-seed 1000]
"""

import argparse
import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo import problems
from mpiparo.arrays import Array

SNR = 20
# The noise of a spoilt sample, over that of the others.
SPOILT = 6


def planted(seed: int, fewest_samples: int) -> tuple[Array, float, int, bool]:
    """A tensor, its noise's size, its rank, and whether it is nonnegative. A third have gaps."""
    rng = np.random.default_rng([seed, 1])
    shape = [int(rng.integers(fewest_samples, 41)), *rng.integers(8, 31, 2).tolist()]
    rank, nonneg = int(rng.integers(2, 6)), seed % 2 == 1
    data = problems.random(shape, rank, snr=SNR, nonneg=nonneg, rng=seed).tensor()
    noise = float(np.sqrt(np.mean(data**2) / (1 + 10 ** (SNR / 10))))
    data[rng.random(shape) < 0.2 * (seed % 3 == 0)] = np.nan
    return data, noise, rank, nonneg


def outliers(seed: int) -> Iterator[tuple[str, bool]]:
    data, noise, rank, nonneg = planted(seed, 8)
    named = mpiparo.decompose(data, rank, nonneg=nonneg).diagnostics.outliers
    yield "clean data names no outlier", not any(named)
    data[0] += np.random.default_rng([seed, 2]).normal(
        0, noise * np.sqrt(SPOILT**2 - 1), data.shape[1:]
    )
    named = mpiparo.decompose(data, rank, nonneg=nonneg).diagnostics.outliers
    yield f"a sample with {SPOILT} times the noise is named, alone", named == ((0,), (), ())


def validation(seed: int) -> Iterator[tuple[str, bool]]:
    data, _, rank, nonneg = planted(seed, 16)
    yield "passes at its rank", mpiparo.split_half(data, rank, nonneg=nonneg).passed
    yield "fails at one more", not mpiparo.split_half(data, rank + 1, nonneg=nonneg).passed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["outliers", "validation"])
    parser.add_argument("--draws", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    trial, usual = {"outliers": (outliers, 120), "validation": (validation, 40)}[arguments.what]
    draws = arguments.draws or usual
    logging.disable(logging.WARNING)
    held: Counter[str] = Counter()
    with threadpool_limits(1):
        for seed in range(arguments.first_seed, arguments.first_seed + draws):
            for claim, holds in trial(seed):
                held[claim] += holds
                if not holds:
                    print(f"seed {seed}: not so that {claim}", flush=True)
    for claim, count in held.items():
        print(f"{claim}: {count} of {draws}")


if __name__ == "__main__":
    main()
