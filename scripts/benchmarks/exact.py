"""Exact decompositions of hard tensors: the share of starts that find one, and the time for each.

"Exact" is an error of at most 1e-9 with no weight above 10‖Y‖. Every tool has one thread. TensorLy
and pyttb get 5000 sweeps a start, and pyTensorlab's cpd_nls at most 500 steps.

    python scripts/benchmarks/exact.py [CASE ...] [--starts N] [--peer-starts N]
"""

import argparse
import dataclasses
import time

import numpy as np
from cases import EXACT_RANKS, Case, exact_cases
from contenders import pyttb_als, run, tensorlab_nls, tensorly_als
from threadpoolctl import threadpool_limits

import mpiparo

DRAWS = 20
PEERS = {
    "TensorLy": tensorly_als(False),
    "pyttb": pyttb_als,
    "pyTensorlab cpd_nls": tensorlab_nls(max_iterations=500),
}


def is_exact(error: float, weight: float) -> bool:
    return error <= 1e-9 and weight <= 10


def our_starts(cases: list[Case], starts: int) -> tuple[list[bool], float]:
    outcomes, began = [], time.perf_counter()
    for case in cases:
        tensor = case.make()
        result = mpiparo.decompose(tensor, case.rank, starts=-(-starts // len(cases)), rng=1000)
        norm = np.linalg.norm(tensor)
        outcomes += [is_exact(s.relative_error, s.largest_weight / norm) for s in result.starts]
    return outcomes, time.perf_counter() - began


def peer_starts(peer: str, cases: list[Case], starts: int) -> tuple[list[bool], float]:
    run(PEERS[peer], np.random.default_rng(0).random((4, 4, 4)), Case("", np.empty, 2, sweeps=5), 0)
    turns = [dataclasses.replace(cases[k % len(cases)], sweeps=5000) for k in range(starts)]
    outcomes, began = [], time.perf_counter()
    for seed, case in enumerate(turns):
        try:
            found = run(PEERS[peer], case.make(), case, seed)
            outcomes.append(is_exact(found.error, found.weight))
        except np.linalg.LinAlgError:
            outcomes.append(False)
    return outcomes, time.perf_counter() - began


def print_row(title: str, tool: str, outcomes: list[bool], seconds: float) -> None:
    each = f"{seconds / sum(outcomes):.2g}" if any(outcomes) else "none found"
    share = f"{sum(outcomes)} of {len(outcomes)}"
    print(f"| {title} | {tool} | {share} | {seconds / len(outcomes):.2g} | {each} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(EXACT_RANKS), help=", ".join(EXACT_RANKS))
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--peer-starts", type=int, default=10)
    arguments = parser.parse_args()
    print("| Tensor | Tool | Exact starts | Seconds a start | Seconds a solution |")
    print("|---|---|---|---|---|")
    with threadpool_limits(1):
        our_starts(exact_cases("222", 1), 4)
        for name in arguments.cases:
            cases = exact_cases(name, DRAWS)
            print_row(cases[0].title, "mpiparo", *our_starts(cases, arguments.starts))
            for peer in PEERS if arguments.peer_starts else ():
                print_row("", peer, *peer_starts(peer, cases, arguments.peer_starts))


if __name__ == "__main__":
    main()
