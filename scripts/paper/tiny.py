"""Examples 3 and 4: 2×2×2 and 2×2×2×2 tensors on which ALS is said to fail."""

import functools
import math

import numpy as np
from matplotlib.figure import Figure

import mpiparo
from mpiparo.arrays import Array
from mpiparo.rank1.als3 import als3
from mpiparo.rank1.angles import on_circle
from mpiparo.rank1.steps import als_step
from mpiparo.results.plots.style import BLUE, INK, RED, SMALL, dress, new_figure

from .batches import converged_weights, svd_starts
from .jobs import Example, Job, Row
from .sizes import Size
from .tables import percent

# Frontal slices, in the paper's order.
_SLICES = {
    "first": [[[0, 2], [2, 0]], [[0, 2], [-2, -1]]],
    "second": [[[2, -2], [1, 0]], [[0, 0], [2, 2]]],
    "third": [[[1, -1], [2, -1]], [[1, -2], [-2, -2]]],
    "fourth": [[[-2, 1], [1, -2]], [[-1, 2], [0, 2]]],
    "2x2x2x2": [[[-1, -2], [-2, 2]], [[0, -2], [2, 0]], [[0, 2], [-2, 1]], [[-1, 0], [-2, 1]]],
}
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 181)
_TICKS = [-np.pi / 2, 0, np.pi / 2], ["−π/2", "0", "π/2"]
_MARKERS = {"closed form": ("o", BLUE), "ALS": ("X", RED), "ALS3": ("+", INK)}


def _tensor(name: str) -> Array:
    entries = np.stack(_SLICES[name], axis=-1).astype(float)
    return entries.reshape((2,) * int(math.log2(entries.size)), order="F").copy()


def _jobs(names: list[str], size: Size) -> list[Job]:
    return [Job(name, _run, (name, size.runs, size.iterations)) for name in names]


def _run(name: str, runs: int, limit: int) -> list[Row]:
    tensor = _tensor(name)
    found = {"closed form": tuple(mpiparo.best_rank1(tensor))}
    for method in ("als", "r1lm", "roro"):
        found[method.upper()] = tuple(mpiparo.best_rank1(tensor, method=method, max_iter=limit))
    if tensor.ndim > 3:
        found["ALS3"] = als3(tensor, [start[0, 0] for start in svd_starts(tensor[None])])
    weights = {method: float(weight) for method, (weight, _) in found.items()}
    angles = {method: [_angle(v) for v in vectors[2:]] for method, (_, vectors) in found.items()}
    share = percent(_from_random_starts(tensor, runs, limit) > weights["closed form"] - 1e-6)
    return [{"tensor": name, "weights": weights, "angles": angles, "runs": runs, "share": share}]


def _angle(vector: Array) -> float:
    """In [−π/2, π/2), since a vector's sign does not matter."""
    return (math.atan2(vector[1], vector[0]) + math.pi / 2) % math.pi - math.pi / 2


def _from_random_starts(tensor: Array, runs: int, limit: int) -> Array:
    starts = on_circle(np.random.default_rng(0).uniform(0, np.pi, (tensor.ndim, 1, runs)))
    norm = np.linalg.norm(tensor)
    return norm * converged_weights(tensor[None] / norm, list(starts), als_step, limit)


def _tabulate(rows: list[Row]) -> list[Row]:
    return [
        {"tensor": row["tensor"]}
        | row["weights"]
        | {"random starts": row["runs"], "ALS from them finds the best, %": row["share"]}
        for row in rows
    ]


def _draw_curves(rows: list[Row]) -> Figure:
    figure = new_figure(8.5, 2.3)
    panels = figure.subplots(1, len(rows), sharey=True)
    for panel, row in zip(panels, rows, strict=True):
        matrices = np.einsum("ijk,ak->aij", _tensor(row["tensor"]), on_circle(_ANGLES))
        panel.plot(_ANGLES, np.linalg.matrix_norm(matrices, ord=2), color=INK, linewidth=1)
        for method, size in (("closed form", 10), ("ALS", 6)):
            marker, color = _MARKERS[method]
            point = row["angles"][method][0], row["weights"][method]
            panel.plot(*point, marker, color=color, markersize=size, label=method)
        panel.set_xticks(*_TICKS)
        panel.margins(0.09)
        dress(panel, "α", "largest singular value", f"The {row['tensor']} tensor")
        panel.label_outer()
    key = panels[0].get_legend_handles_labels()
    figure.legend(*key, loc="outside right center", frameon=False, fontsize=SMALL)
    return figure


def _draw_surface(rows: list[Row]) -> Figure:
    (row,), vectors = rows, on_circle(_ANGLES)
    matrices = np.einsum("ijkl,ak,bl->baij", _tensor(row["tensor"]), vectors, vectors)
    figure = new_figure(4.6, 3.8)
    panel = figure.subplots()
    heights = np.linalg.matrix_norm(matrices, ord=2)
    levels = panel.contourf(_ANGLES, _ANGLES, heights, 20, cmap="gray")
    figure.colorbar(levels, label="largest singular value")
    for method, (marker, color) in _MARKERS.items():
        panel.plot(*row["angles"][method], marker, color=color, markersize=9, label=method)
    panel.set_xticks(*_TICKS)
    panel.set_yticks(*_TICKS)
    dress(panel, "α", "β", keyed=True)
    return figure


ORDER_3 = Example(
    "2×2×2 tensors", functools.partial(_jobs, list(_SLICES)[:4]), _tabulate, _draw_curves
)
ORDER_4 = Example(
    "a 2×2×2×2 tensor", functools.partial(_jobs, list(_SLICES)[4:]), _tabulate, _draw_surface
)
