"""How often each tool's default finds the answer, on the planted tensors of families.py.

A wrong fit is silent if the tool reports convergence and warns of nothing; the peers' wrong fits
are not told apart. The peer is pyTensorlab's cpd, or under gaps or nonnegativity TensorLy's parafac
or HALS. Every tool has one thread, and times are medians of whole runs.

    python scripts/benchmarks/answers.py [FAMILY ...] [--draws N] [--mixtures N] [--first SEED]
"""

import argparse
import time
import warnings

import numpy as np
from cases import Case
from contenders import Contender, run, tensorlab_cpd, tensorly_als, tensorly_hals
from families import FAMILIES, MIXTURES, Planted, planted, relative_error
from threadpoolctl import threadpool_limits

import mpiparo


def ours(problem: Planted) -> tuple[bool, bool, float]:
    """Whether the fit is right, whether it is silently wrong, and its seconds."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = mpiparo.decompose(problem.tensor, problem.rank, nonneg=problem.nonneg)
    seconds = time.perf_counter() - began
    right = relative_error(problem.tensor, result.to_array()) <= problem.allowed
    return right, not right and result.stop_reason == "converged" and not result.warnings, seconds


def theirs(contender: Contender | None, problem: Planted) -> tuple[bool, float]:
    """Whether the fit is right, and its seconds; NaN if the tool cannot make it."""
    case = Case("", np.empty, problem.rank, problem.nonneg)
    try:
        found = contender and run(contender, problem.tensor, case, 0)
    except (ValueError, RuntimeError, ArithmeticError, IndexError):
        found = None
    return (found.error <= problem.allowed, found.seconds) if found else (False, np.nan)


def peers(problem: Planted) -> list[Contender | None]:
    """TensorLy and pyTensorlab. TensorLy's HALS takes no gaps, so its free fit stands in there."""
    gaps = np.isnan(problem.tensor).any()
    tensorly = tensorly_hals if problem.nonneg and not gaps else tensorly_als(False)
    return [tensorly, None if gaps or problem.nonneg else tensorlab_cpd]


def measure(name: str, seeds: range) -> np.ndarray:
    """A row for each draw: our three figures, then each peer's two."""
    problems = (planted(name, seed) for seed in seeds)
    return np.array([[*ours(p), *np.ravel([theirs(c, p) for c in peers(p)])] for p in problems])


def print_row(name: str, rows: np.ndarray) -> None:
    def cells(right: np.ndarray, seconds: np.ndarray) -> list[str]:
        ran = ~np.isnan(seconds)
        count = f"{right.sum():.0f}" + ("" if ran.all() else f" of {ran.sum()}")
        return [count, f"{1e3 * np.median(seconds[ran]):.0f}"] if ran.any() else ["", ""]

    right, seconds = cells(rows[:, 0], rows[:, 2])
    others = cells(*rows[:, 3:5].T) + cells(*rows[:, 5:7].T)
    row = name, str(len(rows)), right, f"{rows[:, 1].sum():.0f}", seconds, *others
    print("| " + " | ".join(row) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *MIXTURES])
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--mixtures", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    print("| Family | Draws | Right | Silent | ms | TensorLy right | ms | pyTensorlab right | ms |")
    print("|---" * 9 + "|")
    everything = []
    with threadpool_limits(1):
        measure("plain", range(1))
        for name in arguments.families:
            count = arguments.mixtures if name in MIXTURES else arguments.draws
            everything.append(measure(name, range(arguments.first, arguments.first + count)))
            print_row(name, everything[-1])
    print_row("All", np.concatenate(everything))


if __name__ == "__main__":
    main()
