"""The cost of one iteration, in units of G; under mpiexec, the parallel efficiency.

G is the time of one product of the tensor, unfolded along its last mode, with an I_N × R matrix,
into an array that exists already. Products and iterations alternate, so that a busy machine slows
both alike, and every figure is a median.

    python scripts/benchmarks/speed.py
    mpiexec -n 2 python scripts/benchmarks/speed.py --parallel
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from cases import HIGH_RANK, indian_pines
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.arrays import Array
from mpiparo.parallel.resources import blas_threads
from mpiparo.solvers.options import STEPS


def gaussian(*shape: int) -> Callable[[], Array]:
    return lambda: np.random.default_rng(0).standard_normal(shape)


CASES = {
    "pines": (indian_pines, 30),
    "140^3": (gaussian(140, 140, 140), 64),
    "200^3": (gaussian(200, 200, 200), 32),
    "300^3": (gaussian(300, 300, 300), 64),
    "100^3": (gaussian(100, 100, 100), 500),
    "64^4": (gaussian(64, 64, 64, 64), 32),
    "kernel256": (HIGH_RANK["256"].make, 600),
    "kernel512": (HIGH_RANK["512"].make, 1500),
}


_SPIN_SECONDS = 0.15
PLACEMENTS = [("auto", "auto"), ("als", "auto"), ("paro", "components"), ("paro", "slabs")]


def product_of(tensor: Array, rank: int) -> Callable[[], object]:
    unfolded = tensor.reshape(-1, tensor.shape[-1])
    matrix = np.random.default_rng(1).standard_normal((tensor.shape[-1], rank))
    out = unfolded @ matrix
    return lambda: np.matmul(unfolded, matrix, out=out)


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_units(
    tensor: Array, rank: int, unit: Callable[[], float], iterations: int, **options: Any
) -> Array:
    """The median iteration over the `unit` measured after it, and that unit in seconds."""
    pairs, resumed = [], [0.0]

    def between(_: mpiparo.Progress) -> bool:
        pairs.append((time.perf_counter() - resumed[0], unit()))
        # After a product BLAS's threads spin for a while, as they would not within a run.
        time.sleep(_SPIN_SECONDS * (blas_threads() > 1))
        resumed[0] = time.perf_counter()
        return len(pairs) > iterations

    mpiparo.decompose(tensor, rank, callback=between, **{"tol": 0} | options)
    seconds, units = np.array(pairs[2:]).T
    return np.median([seconds / units, units], axis=1)


def serial(name: str, iterations: int) -> None:
    make, rank = CASES[name]
    tensor = make()
    product = product_of(tensor, rank)

    def cost(**options: Any) -> Array:
        return in_units(tensor, rank, lambda: timed(product), iterations, **options)

    paro, seconds = cost(method="paro")
    single = cost(method="paro", dtype="float32")[0]
    roro, als = cost(method=mpiparo.Paro(rank1="roro"))[0], cost(method="als")[0]
    factored, overlap = (cost(method=mpiparo.Paro(residue="factored", step=s))[0] for s in STEPS)
    print(
        f"{name:6} R={rank:<4} G {1e3 * seconds:6.1f} ms  PARO {paro:.2f} G  "
        f"factored {factored:.2f} G, {overlap:.2f} G with the overlap step  ALS {als:.2f} G  "
        f"float64/float32 {paro / single:.2f}  RORO/ALS sweeps {roro / paro:.2f}",
        flush=True,
    )


def parallel(name: str, iterations: int) -> None:
    """The ceiling is the throughput of simultaneous products, over that of one alone."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    make, rank = CASES[name]
    tensor = make()
    product = product_of(tensor, rank)

    def simultaneous() -> float:
        comm.Barrier()
        return comm.allreduce(timed(product), MPI.MAX)

    for method, layout in PLACEMENTS:
        alone = np.zeros(2)
        if comm.rank == 0:
            alone = in_units(tensor, rank, lambda: timed(product), iterations, method=method)
        # A blocking wait would spin, and take cycles from the process that is being timed.
        waiting = comm.Ibarrier()
        while not waiting.Test():
            time.sleep(0.05)
        options = {"method": method, "layout": layout, "comm": comm}
        shared, seconds = in_units(tensor, rank, simultaneous, iterations, **options)
        if comm.rank == 0:
            ceiling, share = comm.size * alone[1] / seconds, alone[0] / (comm.size * shared)
            print(
                f"{name:9} R={rank:<4} {method:4} {layout:10} {1e3 * alone.prod():5.0f} ms alone; "
                f"{share:.0%} of a ceiling of {ceiling:.2f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--iterations", type=int, default=15)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--parallel", action="store_true")
    arguments = parser.parse_args()
    with threadpool_limits(arguments.threads):
        for name in arguments.cases:
            (parallel if arguments.parallel else serial)(name, arguments.iterations)


if __name__ == "__main__":
    main()
