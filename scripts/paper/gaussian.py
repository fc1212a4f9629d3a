"""Examples 2 and 5: how often starts and methods find the best rank-1 term of a Gaussian tensor.

As in the paper, a run is judged against the best of the runs that it is compared with, which need
not be the global optimum.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.figure import Figure

import mpiparo
from mpiparo.arrays import Array, Shape, chunks, format_shape
from mpiparo.rank1.r1lm import r1lm_step
from mpiparo.rank1.roro import roro_step
from mpiparo.rank1.steps import als_step
from mpiparo.results.plots.style import COLORS, SMALL, dress, new_figure

from . import batches
from .jobs import Example, Job, Row
from .sizes import Size
from .tables import column, grouped, percent

Contest: TypeAlias = Callable[[Array, int], dict[str, Array]]

_SUCCESS = 1e-6
# Beyond this many entries a batch of tensors leaves the cache, and saves no time.
_BATCH_ENTRIES = 2**19
_FROM_SVD = ("HOOI", "ALS", "R1LM", "RORO")


def _compare_starts(tensors: Array, limit: int) -> dict[str, Array]:
    pairs = zip(batches.svd_starts(tensors), batches.all_sequential_starts(tensors), strict=True)
    starts = [np.concatenate(pair, axis=1) for pair in pairs]
    weights = batches.converged_weights(tensors, starts, als_step, limit)
    return {"SVD": weights[:, 0], "one order": weights[:, 1], "all orders": weights[:, 1:].max(1)}


def _compare_methods(tensors: Array, limit: int) -> dict[str, Array]:
    svd, sequential = batches.svd_starts(tensors), batches.all_sequential_starts(tensors)
    # The paper's ALS differs from its HOOI only in the order of the modes, which it does not give.
    reverse = np.ascontiguousarray(tensors.transpose(0, *range(tensors.ndim - 1, 0, -1)))
    runs = {
        "HOOI": (tensors, svd, als_step),
        "ALS": (reverse, svd[::-1], als_step),
        "R1LM": (tensors, svd, r1lm_step),
        "RORO": (tensors, svd, roro_step),
        "RORO, best order": (tensors, batches.best_start(tensors, sequential), roro_step),
        "RORO, all orders": (tensors, sequential, roro_step),
    }
    weights = {name: batches.converged_weights(*run, limit).max(1) for name, run in runs.items()}
    return weights | {"best_rank1": np.array([mpiparo.best_rank1(t).weight for t in tensors])}


_CONTESTS: dict[str, Contest] = {"starts": _compare_starts, "methods": _compare_methods}


def _jobs(contest: str, size: Size) -> list[Job]:
    return [
        Job(format_shape(shape), _run, (contest, shape, runs, size.iterations))
        for shape in size.shapes
        for runs in size.batches()
    ]


def _run(contest: str, shape: Shape, runs: range, limit: int) -> list[Row]:
    rows: list[Row] = []
    for part in chunks(len(runs), _BATCH_ENTRIES // math.prod(shape)):
        tensors = [np.random.default_rng([*shape, r]).standard_normal(shape) for r in runs[part]]
        norms = [float(np.linalg.norm(tensor)) for tensor in tensors]
        scaled = np.array([tensor / norm for tensor, norm in zip(tensors, norms, strict=True)])
        errors = {
            n: batches.relative_errors(w) for n, w in _CONTESTS[contest](scaled, limit).items()
        }
        rows += [
            {"shape": format_shape(shape), "run": run, "norm": norms[index]}
            | {"errors": {name: float(values[index]) for name, values in errors.items()}}
            for index, run in enumerate(runs[part])
        ]
    return rows


def _excess(runs: list[Row], names: Sequence[str] = ()) -> dict[str, Array]:
    """How far each relative error is above the lowest of those named, or of all."""
    errors = {n: column((run["errors"] for run in runs), n) for n in names or runs[0]["errors"]}
    lowest = np.min(list(errors.values()), axis=0)
    return {name: values - lowest for name, values in errors.items()}


def _shares(outcomes: dict[str, Array], test: Callable[[Array], Array]) -> Row:
    return {name: percent(test(values)) for name, values in outcomes.items()}


def _tabulate_starts(rows: list[Row]) -> list[Row]:
    table = []
    for shape, runs in grouped(rows, "shape").items():
        excess = _excess(runs)
        absolute = {name: values * column(runs, "norm") for name, values in excess.items()}
        measures = {
            "within 1e-6": _shares(excess, lambda values: values < _SUCCESS),
            "beyond 1e-2": _shares(excess, lambda values: values > 1e-2),
            "beyond 1e-2, absolute": _shares(absolute, lambda values: values > 1e-2),
        }
        table += _lines(shape, len(runs), measures)
    return table


def _tabulate_methods(rows: list[Row]) -> list[Row]:
    table = []
    for shape, runs in grouped(rows, "shape").items():
        excess, four = _excess(runs), _excess(runs, _FROM_SVD)
        blank = dict.fromkeys(excess)
        measures = {
            "within 1e-6 of the four": blank | _shares(four, lambda values: values < _SUCCESS),
            "beyond 1e-3 of the four": blank | _shares(four, lambda values: values > 1e-3),
            "within 1e-6 of all": _shares(excess, lambda values: values < _SUCCESS),
            "within 1e-4 of all": _shares(excess, lambda values: values < 1e-4),
        }
        table += _lines(shape, len(runs), measures)
    return table


def _lines(shape: str, runs: int, measures: dict[str, Row]) -> list[Row]:
    return [{"shape": shape, "runs": runs, "%": name} | row for name, row in measures.items()]


def _draw(rows: list[Row]) -> Figure:
    shares: dict[int, dict[int, Row]] = {}
    for shape, runs in grouped(rows, "shape").items():
        sizes = shape.split("x")
        found = _shares(_excess(runs), lambda values: values < _SUCCESS)
        shares.setdefault(len(sizes), {})[int(sizes[0])] = found
    figure = new_figure(8.5, 3)
    widths = [max(by_size) for by_size in shares.values()]
    panels = figure.subplots(1, len(shares), sharey=True, width_ratios=widths)
    for panel, (order, by_size) in zip(panels, shares.items(), strict=True):
        for name, color, marker in zip(rows[0]["errors"], COLORS, "osD^v<>", strict=False):
            heights = column(by_size.values(), name)
            panel.plot(list(by_size), heights, color=color, marker=marker, markersize=4, label=name)
        panel.set(xticks=list(by_size), ylim=(0, 103))
        dress(panel, "size of each mode", "runs that match the best, %", f"Order {order}")
        panel.label_outer()
    key = panels[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside right center", frameon=False, fontsize=SMALL)
    return figure


STARTS = Example(
    "SVD and sequential starts", functools.partial(_jobs, "starts"), _tabulate_starts, _draw
)
METHODS = Example(
    "HOOI, ALS, R1LM and RORO", functools.partial(_jobs, "methods"), _tabulate_methods, _draw
)
