"""The cost of a sweep under each loss, in the units G of speed.py.

python scripts/benchmarks/sweeps.py [--shape 150 150 150] [--rank 10] [--threads 1]
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from speed import in_units, product_of, timed
from threadpoolctl import threadpool_limits

from mpiparo.arrays import Array
from mpiparo.kernels.rebuild import full_tensor


def cases(shape: list[int], rank: int) -> Iterator[tuple[str, Array, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    signal = full_tensor(np.ones(rank), [rng.standard_normal((n, rank)) for n in shape])
    rates = full_tensor(np.ones(rank), [rng.gamma(0.8, size=(n, rank)) for n in shape])
    noisy, by_mode = signal + rng.standard_normal(shape), [0.5 + rng.random((n, 1)) for n in shape]
    yield "least squares", noisy, {}
    yield "gaps", np.where(rng.random(shape) < 0.2, np.nan, noisy), {}
    yield "weights", noisy, {"entry_weights": 0.5 + rng.random(shape)}
    yield "weights by mode", noisy, {"entry_weights": full_tensor(np.ones(1), by_mode)}
    yield "poisson", 1.0 * rng.poisson(rates), {"loss": "poisson"}
    yield "bernoulli", 1.0 * (rng.logistic(size=shape) < signal), {"loss": "bernoulli"}
    yield from ((loss, noisy, {"loss": loss}) for loss in ("huber", "absolute"))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--shape", type=int, nargs="+", default=[150] * 3)
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    with threadpool_limits(arguments.threads):
        for name, y, options in cases(arguments.shape, arguments.rank):
            product = product_of(np.nan_to_num(y), arguments.rank)
            options |= {"method": "als", "tol": 1e-5}
            runs = [
                in_units(y, arguments.rank, lambda p=product: timed(p), 8, rng=seed, **options)
                for seed in range(arguments.seeds)
            ]
            cost, unit = np.median(runs, axis=0)
            print(f"{name}: {cost:.1f} G, {1e3 * cost * unit:.0f} ms", flush=True)


if __name__ == "__main__":
    main()
