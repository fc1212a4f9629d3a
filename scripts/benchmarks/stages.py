"""The default method with each of its parts taken out in turn, and with PARO put in. One thread.

python scripts/benchmarks/stages.py [ordinary] [large] [hard] [high]
"""

import argparse
import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from cases import HIGH_RANK, MEASURED, exact_cases
from families import FAMILIES, planted, relative_error
from threadpoolctl import threadpool_limits

import mpiparo
from mpiparo.search.recipes import Task
from mpiparo.search.stages import Recipe

Change = Callable[[Recipe], Recipe]


def without_stage(index: int) -> Change:
    def change(recipe: Recipe) -> Recipe:
        stages = list(recipe.attempt)
        stages[index] = dataclasses.replace(stages[index], at_most=index % 2)
        return dataclasses.replace(recipe, attempt=tuple(stages))

    return change


CHANGES: dict[str, Change] = {
    "as it is": lambda recipe: recipe,
    "a random start": lambda recipe: dataclasses.replace(recipe, init="random"),
    "no sweeps": without_stage(0),
    "one Gauss-Newton step an attempt": without_stage(1),
    "one attempt": lambda recipe: dataclasses.replace(recipe, retry=None),
}


def changed(change: Change) -> Any:
    usual = Task.recipe
    return mock.patch.object(Task, "recipe", lambda task: change(usual(task)))


def ordinary(first: int) -> None:
    """The variants take turns, so that a busy machine slows them alike. A fit may take 1 s."""
    problems = [planted(name, first) for name in FAMILIES]
    problems += [planted("hard mixtures", seed) for seed in range(first, first + 34)]
    totals = {title: np.zeros(2) for title in CHANGES}
    mpiparo.decompose(problems[0].tensor, problems[0].rank)
    for problem, (title, change) in itertools.product(problems, CHANGES.items()):
        with changed(change):
            fit = mpiparo.decompose(
                problem.tensor, problem.rank, nonneg=problem.nonneg, time_limit=1
            )
        right = relative_error(problem.tensor, fit.to_array()) <= problem.allowed
        totals[title] += right, fit.seconds
    for title, (right, seconds) in totals.items():
        print(f"| {title} | {right:.0f} of {len(problems)} | {seconds:.3g} |", flush=True)


def hard(first: int) -> None:
    cases = [exact_cases(name, 1)[0] for name in ("233", "333", "234")]
    # Any setting but the defaults adds PARO's stage, and this η is the default to four digits.
    for title, paro in {
        "as it is": mpiparo.Paro(),
        "PARO first, the paper's step": mpiparo.Paro(eta=1.414),
        "PARO first, the overlap step": mpiparo.Paro(step="overlap"),
    }.items():
        began, exact, options = time.process_time(), 0, {"method": mpiparo.Auto(paro=paro)}
        for case in cases:
            tensor = case.make()
            starts = mpiparo.decompose(tensor, case.rank, starts=30, rng=first, **options).starts
            bound = 10 * np.linalg.norm(tensor)
            exact += sum(s.relative_error <= 1e-9 and s.largest_weight <= bound for s in starts)
        print(f"| {title} | {exact} of 90 | {time.process_time() - began:.3g} |", flush=True)


def high(first: int) -> None:
    tensor, rank = HIGH_RANK["64"].make(), HIGH_RANK["64"].rank
    for title in "as it is", "no sweeps":
        began = time.process_time()
        with changed(CHANGES[title]):
            fit = mpiparo.decompose(tensor, rank, rng=first)
        squares = fit.weights @ fit.weights / np.vdot(tensor, tensor)
        seconds = time.process_time() - began
        print(f"| {title} | error {fit.relative_error:.4f}, Σw² {squares:.2g} | {seconds:.3g} |")


def large(first: int) -> None:
    tensor, rank = MEASURED["pines"].make(), MEASURED["pines"].rank
    for title in "as it is", "one Gauss-Newton step an attempt":
        with changed(CHANGES[title]):
            fit = mpiparo.decompose(tensor, rank, rng=first, time_limit=20)
        print(f"| {title} | error {fit.relative_error:.5f} | {fit.seconds:.3g} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = {task.__name__: task for task in (ordinary, large, hard, high)}
    parser.add_argument("tasks", nargs="*", default=list(tasks))
    parser.add_argument("--first", type=int, default=2000)
    arguments = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in arguments.tasks:
            tasks[name](arguments.first)


if __name__ == "__main__":
    main()
