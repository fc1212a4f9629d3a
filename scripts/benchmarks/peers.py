"""mpiparo's default beside TensorLy, pyttb and pyTensorlab, on measured and noisy tensors.

Every tool is warmed up, and uses all CPUs. For each seed, "sooner" is a peer's run time over the
time that mpiparo took to reach that peer's final error (to within 0.001%); the table has medians.

    python scripts/benchmarks/peers.py [CASE ...] [--seeds N] [--output FOLDER]
"""

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import TypeAlias

import numpy as np
from cases import MEASURED, Case
from contenders import Run, ours, peers_for, run

Runs: TypeAlias = dict[str, list[Run]]

OURS = "mpiparo"
TIE = 1e-5


def measure(case: Case, seeds: int) -> Runs:
    tensor = case.make()
    contenders = {OURS: ours} | peers_for(tensor, case)
    sample = np.ascontiguousarray(tensor[(slice(0, 12),) * tensor.ndim])
    for contender in contenders.values():
        run(contender, sample, dataclasses.replace(case, rank=2, sweeps=10), 0)
    runs: Runs = {name: [] for name in contenders}
    for seed in range(seeds):
        for name, contender in contenders.items():
            runs[name].append(run(contender, tensor, case, seed))
    return runs


def time_to(error: float, our_run: Run) -> float:
    return next((time for time, e in our_run.curve if e <= error * (1 + TIE)), math.inf)


def print_rows(case: Case, runs: Runs) -> None:
    for name, theirs in runs.items():
        error, seconds = np.median([(r.error, r.seconds) for r in theirs], axis=0)
        reached = [time_to(r.error, our) for r, our in zip(theirs, runs[OURS], strict=True)]
        sooner = np.median([r.seconds / time for r, time in zip(theirs, reached, strict=True)])
        cells = (
            [case.title, "", ""]
            if name == OURS
            else ["", f"{np.median(reached):.2g}", f"{sooner:.1f}"]
        )
        print(
            f"| {cells[0]} | {name} | {error:.6f} | {seconds:.3g} | {cells[1]} | {cells[2]} |",
            flush=True,
        )


def draw(results: dict[str, Runs], path: Path) -> None:
    """The error above the lowest that any tool found, against time."""
    from matplotlib.figure import Figure

    columns = min(len(results), 3 if len(results) < 10 else 4)
    rows = -(-(len(results) + 1) // columns)
    figure = Figure(figsize=(3.3 * columns, 2.6 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    names = list(dict.fromkeys(name for runs in results.values() for name in runs))
    colours = {name: "black" if name == OURS else f"C{k - 1}" for k, name in enumerate(names)}
    for panel, (case, runs) in zip(panels, results.items(), strict=False):
        lowest = min(r.error for tool in runs.values() for r in tool)
        for name, tool in runs.items():
            for r in tool:
                times, errors = np.array([*r.curve, (r.seconds, r.error)]).T
                excess = np.maximum(np.minimum.accumulate(errors) / lowest - 1, TIE / 10)
                style = {"marker": "o", "markevery": [-1], "markersize": 4, "linewidth": 1}
                panel.loglog(times, excess, color=colours[name], alpha=0.8, **style)
        panel.set(xlabel="seconds", ylabel="error / lowest − 1", ylim=(TIE / 20, 30))
        panel.set_title(MEASURED[case].title, fontsize=10)
        panel.grid(alpha=0.3)
    for panel in panels[len(results) :]:
        panel.axis("off")
    for name, colour in colours.items():
        panels[len(results)].plot([], [], "o-", color=colour, label=name)
    panels[len(results)].legend(loc="center", title="one line or dot per seed", frameon=False)
    figure.savefig(path, dpi=90)


def stored(folder: Path) -> dict[str, Runs]:
    paths = {name: folder / f"{name}.json" for name in MEASURED}
    return {
        name: {
            tool: [Run(**r) for r in runs] for tool, runs in json.loads(path.read_text()).items()
        }
        for name, path in paths.items()
        if path.exists()
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(MEASURED), help=", ".join(MEASURED))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("out/benchmarks"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    print("| Case | Tool | Final error | Seconds | mpiparo there after | Times sooner |")
    print("|---|---|---|---|---|---|")
    for name in arguments.cases:
        try:
            runs = measure(MEASURED[name], arguments.seeds)
        except FileNotFoundError as error:
            print(f"| {MEASURED[name].title} | skipped: no {error.filename} | | | | |")
            continue
        (arguments.output / f"{name}.json").write_text(json.dumps(runs, default=dataclasses.asdict))
        print_rows(MEASURED[name], runs)
    if results := stored(arguments.output):
        draw(results, arguments.output / "peers.png")


if __name__ == "__main__":
    main()
