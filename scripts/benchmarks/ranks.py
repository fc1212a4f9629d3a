"""How often a scan names the planted rank, and a validation judges it, by loss and storage.

python scripts/benchmarks/ranks.py scan       [KIND ...] [--draws 10] [--first-seed 1000]
python scripts/benchmarks/ranks.py validation [KIND ...] [--draws 10] [--first-seed 1000]

The planted rank is 2 to 5. By turns it is the first, an inner and the last of the ranks scanned.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import coo_array
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array
from mpiparo.kernels.rebuild import full_tensor

Rng: TypeAlias = np.random.Generator
Problem: TypeAlias = tuple[object, dict[str, Any]]


def planted(rng: Rng, rank: int, column: Callable[[int], Array], sizes: tuple[int, int]) -> Array:
    """Components whose weights differ up to threefold, scaled to a root mean square of 1."""
    factors = [np.transpose([column(n) for _ in range(rank)]) for n in rng.integers(*sizes, 3)]
    units = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    tensor = full_tensor(rng.uniform(1, 3, rank), units)
    return tensor / np.sqrt(np.mean(tensor**2))


def signed(rng: Rng, rank: int, sizes: tuple[int, int] = (14, 30)) -> Array:
    return planted(rng, rank, rng.standard_normal, sizes)


def positive(rng: Rng, rank: int, sizes: tuple[int, int] = (14, 30)) -> Array:
    return planted(rng, rank, lambda size: rng.gamma(1, size=size), sizes)


def blocks(rng: Rng, rank: int) -> Array:
    """Each component covers a quarter of the indices."""
    return planted(rng, rank, lambda n: (rng.random(n) < 0.25) * rng.gamma(2, size=n), (50, 110))


def noisy(rng: Rng, tensor: Array) -> Array:
    return tensor + rng.choice([0.03, 0.1, 0.3]) * rng.standard_normal(tensor.shape)


def counts(rng: Rng, tensor: Array, mean: float) -> Array:
    return rng.poisson(tensor * mean / tensor.mean()).astype(float)


def hidden(rng: Rng, tensor: Array, share: float) -> Array:
    return np.where(rng.random(tensor.shape) < share, np.nan, tensor)


def spiked(rng: Rng, tensor: Array) -> Array:
    hit = rng.random(tensor.shape) < rng.choice([0.01, 0.1])
    return tensor + hit * rng.choice([10, 1000]) * rng.standard_normal(tensor.shape)


def listed(tensor: Array, absent: str, **options: Any) -> Problem:
    places = np.nonzero(tensor if absent == "zero" else ~np.isnan(tensor))
    data = coo_array((tensor[places], places), shape=tensor.shape)
    return data, {"absent": absent, "storage": "sparse", **options}


def weighted(rng: Rng, rank: int) -> Problem:
    exact = signed(rng, rank)
    deviations = 0.1 * np.exp(rng.uniform(-1, 3, exact.shape[1:]))
    data = exact + deviations * rng.standard_normal(exact.shape)
    return data, {"entry_weights": deviations**-2}


def yes_or_no(rng: Rng, rank: int) -> Array:
    logits = 2 * signed(rng, rank, (20, 35))
    return (rng.logistic(size=logits.shape) < logits).astype(float)


def noisy_blocks(rng: Rng, rank: int) -> Problem:
    exact = blocks(rng, rank)
    stray = (rng.random(exact.shape) < 0.01) * rng.exponential(size=exact.shape)
    return listed(exact * rng.gamma(8, 1 / 8, exact.shape) + stray, "zero")


def few(rng: Rng, rank: int) -> Array:
    exact = (signed if rng.random() < 0.5 else positive)(rng, rank, (40, 60))
    return hidden(rng, noisy(rng, exact), 0.94)


POISSON = {"loss": "poisson"}
KINDS: dict[str, Callable[[Rng, int], Problem]] = {
    "squares": lambda g, r: (noisy(g, signed(g, r)), {}),
    "nonneg": lambda g, r: (noisy(g, positive(g, r)), {"nonneg": True}),
    "gaps": lambda g, r: (hidden(g, noisy(g, positive(g, r)), 0.4), {}),
    "weighted": weighted,
    "poisson": lambda g, r: (counts(g, positive(g, r), g.choice([1, 20])), POISSON),
    "bernoulli": lambda g, r: (yes_or_no(g, r), {"loss": "bernoulli"}),
    "huber": lambda g, r: (spiked(g, noisy(g, positive(g, r))), {"loss": "huber"}),
    "absolute": lambda g, r: (spiked(g, noisy(g, signed(g, r))), {"loss": "absolute"}),
    "completion": lambda g, r: (few(g, r), {}),
    "listed-completion": lambda g, r: listed(few(g, r), "missing"),
    "listed-poisson": lambda g, r: listed(
        hidden(g, counts(g, positive(g, r, (40, 60)), 10), 0.92), "missing", **POISSON
    ),
    "listed-bernoulli": lambda g, r: listed(
        hidden(g, yes_or_no(g, r), 0.3), "missing", loss="bernoulli"
    ),
    "listed-huber": lambda g, r: listed(spiked(g, few(g, r)), "missing", loss="huber"),
    "sparse-squares": noisy_blocks,
    "sparse-poisson": lambda g, r: listed(
        counts(g, blocks(g, r), g.choice([0.005, 0.03])), "zero", **POISSON
    ),
}


def drawn(kind: str, seed: int) -> tuple[object, dict[str, Any], int]:
    rng = np.random.default_rng([seed, *kind.encode()])
    rank = int(rng.integers(2, 6))
    return *KINDS[kind](rng, rank), rank


def ranks_around(rank: int, seed: int) -> range:
    return range(max(1, rank - seed % 3), rank + 3 - seed % 3)


def scan(kind: str, seed: int) -> str:
    """What was wrong, if anything."""
    data, options, rank = drawn(kind, seed)
    found = mpiparo.scan(data, ranks_around(rank, seed), **options)
    return "" if found.suggested_rank == rank else f"planted {rank}. {found.reason}"


def validation(kind: str, seed: int) -> str:
    """The planted rank must pass, and one more must fail."""
    data, options, rank = drawn(kind, seed)
    found = mpiparo.split_half(data, rank + seed % 2, **options)
    return "" if found.passed != seed % 2 else f"rank {rank} + {seed % 2}. {found.verdict}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["scan", "validation"])
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    trial = {"scan": scan, "validation": validation}[arguments.what]
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", mpiparo.DataWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    with threadpool_limits(1):
        for kind in arguments.kinds or KINDS:
            began, faults = time.perf_counter(), {seed: trial(kind, seed) for seed in seeds}
            right = sum(not fault for fault in faults.values())
            print(f"{kind}: {right} of {len(seeds)}, {time.perf_counter() - began:.0f} s")
            for seed in filter(faults.get, seeds):
                print(f"  seed {seed}: {faults[seed]}", flush=True)


if __name__ == "__main__":
    main()
