"""High ranks, on convolution kernels of ResNet-18 (timm/resnet18.a1_in1k, from huggingface.co).

python scripts/benchmarks/kernels.py steps     # PARO's overlap step beside the paper's
python scripts/benchmarks/kernels.py peer      # the default beside TensorLy, over 3 seeds
python scripts/benchmarks/kernels.py methods   # error and Σw²/‖Y‖² against time
"""

import argparse
import dataclasses
import tempfile

import numpy as np
from cases import HIGH_RANK, Case
from contenders import (
    OURS,
    TIE,
    Run,
    mpiparo_with,
    print_header,
    print_rows,
    print_settings,
    run,
    tensorly_als,
)

import mpiparo
from mpiparo.arrays import Array

METHODS = {
    "`auto`": "auto",
    "`als`": "als",
    "`gn`": "gn",
    "`paro`": "paro",
    "`paro --step overlap`": mpiparo.Paro(step="overlap"),
}
# TensorLy's l2_reg, in units of a typical weight to the power 4/3, which makes it free of scale.
# Of five values from 0.00015 to 0.045, this gave it the lowest error on the 64×64×9 kernel.
RIDGE = 0.015


def squares(weights: Array, tensor: Array) -> float:
    return float(weights @ weights / np.vdot(tensor, tensor))


def steps(tensor: Array, rank: int, _: argparse.Namespace) -> None:
    paper = mpiparo.decompose(tensor, rank, method="paro", max_iter=400, tol=0)
    goal, method = paper.relative_error, mpiparo.Paro(step="overlap")
    ours = mpiparo.decompose(tensor, rank, method=method, max_iter=800, tol=0, target_error=goal)
    print(
        f"400 of the paper's steps reach {goal:.4f} in {paper.seconds:.3g} s; "
        f"{ours.n_iter} overlap steps reach {ours.relative_error:.4f} in {ours.seconds:.3g} s"
    )


def peer(tensor: Array, rank: int, arguments: argparse.Namespace) -> None:
    """No tool converges in this time at such a rank, so both are stopped."""
    case = Case("", np.empty, rank, sweeps=arguments.sweeps)
    ridge = RIDGE * float(np.vdot(tensor, tensor) / rank) ** (2 / 3)
    limit = max(arguments.seconds)
    print_settings(
        {
            OURS: f"`decompose` with its defaults and `time_limit={limit:g}`.",
            "TensorLy": f"`parafac(init='random', linesearch=True, l2_reg={ridge:.2g}, "
            f"n_iter_max={case.sweeps})`. The ridge lowers its error as well as its weights.",
        }
    )
    tools = {OURS: mpiparo_with(time_limit=limit), "TensorLy": tensorly_als(True, l2_reg=ridge)}
    for tool in tools.values():
        run(tool, tensor[:12, :12], dataclasses.replace(case, rank=2), 0)
    runs: dict[str, list[Run]] = {name: [] for name in tools}
    early = []
    for seed in range(arguments.seeds):
        for name, tool in tools.items():
            runs[name].append(run(tool, tensor, case, seed))
        goal = runs["TensorLy"][-1].error * (1 + TIE)
        early.append(run(mpiparo_with(target_error=goal, time_limit=limit), tensor, case, seed))
    print_header("error", arguments.seeds)
    print_rows(f"R={rank}", runs, ".4f")
    print("\n| Model | Error | Σw²/‖Y‖² |\n|---|---|---|")
    for name, ends in (runs | {"mpiparo, stopped at TensorLy's error": early}).items():
        error, weights = np.median([(r.error, r.squares) for r in ends], axis=0)
        print(f"| {name} | {error:.4f} | {weights:.3g} |", flush=True)


def methods(tensor: Array, rank: int, arguments: argparse.Namespace) -> None:
    """Each run pauses in a checkpoint at each time, so that its model can be looked at."""
    for name, method in METHODS.items():
        cells = []
        with tempfile.TemporaryDirectory() as folder:
            for limit in arguments.seconds:
                result = mpiparo.decompose(
                    tensor,
                    rank,
                    method=method,
                    checkpoint=f"{folder}/run.h5",
                    checkpoint_every=1e9,
                    resume=True,
                    callback=lambda progress, limit=limit: progress.seconds >= limit,
                )
                cells.append(f"{result.relative_error:.3f}, {squares(result.weights, tensor):.2g}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = {task.__name__: task for task in (steps, peer, methods)}
    parser.add_argument("task", choices=tasks)
    parser.add_argument("cases", nargs="*", default=["256"], help=", ".join(HIGH_RANK))
    parser.add_argument("--seconds", type=float, nargs="+", default=[1, 3, 10])
    parser.add_argument("--sweeps", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.cases:
        case = HIGH_RANK[name]
        print(case.title, end="\n\n", flush=True)
        tasks[arguments.task](case.make(), case.rank, arguments)


if __name__ == "__main__":
    main()
