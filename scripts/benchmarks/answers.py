"""How often each tool finds the answer, on the planted tensors of families.py.

mpiparo has its defaults, and the peers have the settings below. A wrong fit is silent if mpiparo
reports convergence and warns of nothing. Every tool has one thread.

    python scripts/benchmarks/answers.py [FAMILY ...] [--draws N] [--mixtures N] [--first SEED]
    python scripts/benchmarks/answers.py --alone --draws 10 --mixtures 60   # without the peers
"""

import argparse
import dataclasses
import time
import warnings

import numpy as np
from cases import Case
from contenders import (
    NLS,
    OURS,
    SETTINGS,
    Contender,
    print_cells,
    print_settings,
    run,
    tensorlab_cpd,
    tensorlab_nls,
    tensorly_als,
    tensorly_fit,
    tensorly_starts,
)
from families import EXACT, FAMILIES, MIXTURES, Planted, planted, relative_error
from threadpoolctl import threadpool_limits

import mpiparo

LIMITS = Case("", np.empty, 0, starts=3, sweeps=2000, steps=200, tol=1e-10)
PEERS = ("TensorLy", "pyTensorlab")
NOTES = {
    OURS: SETTINGS[OURS],
    "TensorLy": (
        f"{SETTINGS['TensorLy']} HALS takes no mask, so nonnegative data with gaps has one start "
        "of `non_negative_parafac`, and then unconstrained fits, which may count as right."
    ),
    "pyTensorlab": (
        f"{SETTINGS['pyTensorlab cpd']} The other starts, or all if there are gaps, are "
        f"{SETTINGS['pyTensorlab cpd_nls']} It has no nonnegative fit."
    ),
    "Limits": f"{LIMITS.limits()}; without noise tol=0, as TensorLy cannot see errors below 1e-8.",
    "Starts": (
        "a peer is right if its best start is. Its clock stops after the first start that is "
        "right. That favours it, since a user could not tell, and would make them all."
    ),
}


def ours(problem: Planted) -> tuple[bool, bool, float]:
    """Whether the fit is right, whether it is silently wrong, and its seconds."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = mpiparo.decompose(problem.tensor, problem.rank, nonneg=problem.nonneg)
    seconds = time.perf_counter() - began
    right = relative_error(problem.tensor, result.to_array()) <= problem.allowed
    return right, not right and result.stop_reason == "converged" and not result.warnings, seconds


def theirs(starts: list[Contender], problem: Planted, case: Case) -> tuple[bool, bool, float]:
    """Whether any start is right, whether the first is, and the seconds; NaN without starts."""
    seconds = 0.0 if starts else np.nan
    for seed, contender in enumerate(starts):
        began = time.perf_counter()
        try:
            found = run(contender, problem.tensor, case, seed)
        except (ValueError, ArithmeticError):
            # A singular system ends a start, and the next one is tried.
            seconds += time.perf_counter() - began
            continue
        seconds += found.seconds
        if found.error <= problem.allowed:
            return True, seed == 0, seconds
    return False, False, seconds


def measure(problem: Planted, alone: bool) -> list[tuple[bool, bool, float]]:
    """Three figures for mpiparo, and three for each of the `PEERS`."""
    if alone:
        return [ours(problem)]
    tol = LIMITS.tol if problem.allowed > EXACT else 0
    case = dataclasses.replace(LIMITS, rank=problem.rank, nonneg=problem.nonneg, tol=tol)
    gaps, later = np.isnan(problem.tensor).any(), case.starts - 1
    tensorly = tensorly_starts(case)
    if gaps and case.nonneg:
        tensorly = [tensorly_fit("non_negative_parafac", "svd")] + [tensorly_als(True)] * later
    nls = tensorlab_nls(**NLS)
    tensorlab = [nls if gaps else tensorlab_cpd(**NLS)] + [nls] * later
    peers = tensorly, [] if case.nonneg else tensorlab
    return [ours(problem), *(theirs(starts, problem, case) for starts in peers)]


def print_row(name: str, draws: np.ndarray) -> None:
    def cells(right: np.ndarray, other: np.ndarray, seconds: np.ndarray) -> list[str]:
        ran = ~np.isnan(seconds)
        if not ran.any():
            return [""] * 4
        count = f"{right.sum():.0f}" + ("" if ran.all() else f" of {ran.sum()}")
        times = f"{1e3 * np.median(seconds[ran]):.0f}", f"{seconds[ran].sum():.3g}"
        return [count, f"{other.sum():.0f}", *times]

    tools = draws.transpose(1, 2, 0)
    print_cells(name, str(len(draws)), *(cell for tool in tools for cell in cells(*tool)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *MIXTURES])
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--mixtures", type=int, default=15)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--alone", action="store_true")
    arguments = parser.parse_args()
    alone = arguments.alone
    print_settings({OURS: NOTES[OURS]} if alone else NOTES)
    header, times = ["Family", "Draws"], ["Median ms", "Total s"]
    for tool in (OURS,) if alone else (OURS, *PEERS):
        header += [f"{tool} right", "Silent" if tool == OURS else "At the first start", *times]
    print_cells(*header)
    print("|---" * len(header) + "|")
    everything = []
    with threadpool_limits(1):
        measure(planted("plain", 0), alone)
        for name in arguments.families:
            count = arguments.mixtures if name in MIXTURES else arguments.draws
            seeds = range(arguments.first, arguments.first + count)
            everything.append(np.array([measure(planted(name, seed), alone) for seed in seeds]))
            print_row(name, everything[-1])
    print_row("All", np.concatenate(everything))


if __name__ == "__main__":
    main()
