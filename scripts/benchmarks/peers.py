"""mpiparo's default beside TensorLy, pyttb and pyTensorlab, on measured and noisy tensors.

Every tool is warmed up, and uses all CPUs. contenders.py has the peers' settings, and cases.py
their limits. "The best" is the lowest error of any tool and seed. "At its final error" is when a
tool first came within 0.001% of that, "mpiparo there" is when mpiparo did, and "Ratio" is the first
over the second.

    python scripts/benchmarks/peers.py [CASE ...] [--seeds N] [--output FOLDER]
"""

import argparse
import dataclasses
import json
import logging
from pathlib import Path
from typing import TypeAlias

import numpy as np
from cases import MEASURED, Case
from contenders import (
    OURS,
    SETTINGS,
    TIE,
    Run,
    mpiparo_with,
    peers_for,
    print_header,
    print_rows,
    print_settings,
    run_starts,
)

Runs: TypeAlias = dict[str, list[Run]]


def measure(case: Case, seeds: int) -> Runs:
    tensor = case.make()
    tools = {OURS: [mpiparo_with()]} | peers_for(tensor, case)
    sample = np.ascontiguousarray(tensor[(slice(0, 12),) * tensor.ndim])
    for starts in tools.values():
        run_starts(starts, sample, dataclasses.replace(case, rank=2, sweeps=10, steps=10), 0)
    runs: Runs = {name: [] for name in tools}
    for seed in range(seeds):
        for name, starts in tools.items():
            runs[name].append(run_starts(starts, tensor, case, seed))
    return runs


def draw(results: dict[str, Runs], path: Path) -> None:
    """The error above the lowest that any tool found, against time."""
    from matplotlib.figure import Figure

    columns = min(len(results), 3)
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
    panels[len(results)].legend(loc="center", title="one line per seed", frameon=False)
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
    logging.disable()
    print_settings(SETTINGS)
    print_settings({MEASURED[name].title: MEASURED[name].limits() for name in arguments.cases})
    print_header("error", arguments.seeds)
    for name in arguments.cases:
        try:
            runs = measure(MEASURED[name], arguments.seeds)
        except FileNotFoundError as error:
            print(f"| {MEASURED[name].title} | skipped: no {error.filename} | | | | | | |")
            continue
        (arguments.output / f"{name}.json").write_text(json.dumps(runs, default=dataclasses.asdict))
        print_rows(MEASURED[name].title, runs)
        draw(stored(arguments.output), arguments.output / "peers.png")


if __name__ == "__main__":
    main()
