"""High ranks, on convolution kernels of ResNet-18 (timm/resnet18.a1_in1k, from huggingface.co).

python scripts/benchmarks/kernels.py steps     # PARO's overlap step beside the paper's
python scripts/benchmarks/kernels.py peer      # the default beside TensorLy's 50 sweeps
python scripts/benchmarks/kernels.py methods   # error and Σw²/‖Y‖² against time
"""

import argparse
import tempfile
import time

import numpy as np
from cases import HIGH_RANK

import mpiparo
from mpiparo.arrays import Array

METHODS = {
    "`auto`": "auto",
    "`als`": "als",
    "`gn`": "gn",
    "`paro`": "paro",
    "`paro --step overlap`": mpiparo.Paro(step="overlap"),
}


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


def peer(tensor: Array, rank: int, _: argparse.Namespace) -> None:
    from tensorly import cp_normalize, cp_to_tensor
    from tensorly.decomposition import parafac

    mpiparo.decompose(tensor, rank, max_iter=0)
    began = time.perf_counter()
    model = parafac(tensor, rank, n_iter_max=50, tol=0, init="random", random_state=0)
    seconds = time.perf_counter() - began
    goal = float(np.linalg.norm(tensor - cp_to_tensor(model)) / np.linalg.norm(tensor))
    runs = [mpiparo.decompose(tensor, rank, target_error=goal, rng=seed) for seed in range(3)]
    soon = np.median([run.history.seconds[-1] for run in runs])
    print(
        f"TensorLy: {goal:.4f} in {seconds:.3g} s, "
        f"Σw² {squares(cp_normalize(model)[0], tensor):.3g}; "
        f"mpiparo: there after {soon:.3g} s, {seconds / soon:.1f} times sooner, "
        f"Σw² {squares(runs[0].weights, tensor):.3g}"
    )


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
    arguments = parser.parse_args()
    for name in arguments.cases:
        case = HIGH_RANK[name]
        print(case.title, flush=True)
        tasks[arguments.task](case.make(), case.rank, arguments)


if __name__ == "__main__":
    main()
