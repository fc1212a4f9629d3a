"""A model's factors and weights: curves, bars or dots for a few components, heat maps for many."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.frame import Frame
from mpiparo.results.plots.annotations import Axes, SubFigure
from mpiparo.results.plots.marks import MOST_CELLS, draw_loadings, runs
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import (
    BLUE,
    COLORS,
    INK,
    KEY,
    SMALL,
    dress,
    printable,
    whole_ticks,
)
from mpiparo.results.record import FitRecord, frame_of

_LONGEST_NAME = 40


def panel_grid(order: int) -> tuple[int, int]:
    """The rows and columns that hold one panel per mode and one for the weights."""
    columns = 2 if order == 3 else 3
    return -(-(order + 1) // columns), columns


def draw_factors(area: SubFigure, fit: FitRecord, errors: Sequence[Array]) -> None:
    """Fill part of a figure with a panel per mode, the weights and a key."""
    order = len(fit.shape)
    rows, columns = panel_grid(order)
    grid = area.add_gridspec(rows, columns)
    panels = [area.add_subplot(grid[divmod(mode, columns)]) for mode in range(order)]
    for mode, panel in enumerate(panels):
        _draw_mode(panel, mode, fit.factors[mode], frame_of(fit), errors[mode] if errors else None)
    weights = area.add_subplot(grid[-1, order % columns :])
    _draw_weights(weights, fit)
    if fit.rank > len(COLORS):
        bar = area.colorbar(panels[0].collections[0], ax=[*panels, weights], aspect=40, shrink=0.6)
        bar.set_label("loading / largest in its component", fontsize=SMALL)
        bar.set_ticks([-1, -0.5, 0, 0.5, 1])
        bar.ax.tick_params(labelsize=SMALL)
    elif fit.rank > 1:
        _draw_key(area, fit.rank)


def _draw_mode(panel: Axes, mode: int, factor: Array, frame: Frame, errors: Array | None) -> None:
    (size, rank), axis = factor.shape, frame.axis(mode)
    positions = Positions.of(axis, size, factor)
    if rank > len(COLORS):
        _draw_heat_map(panel, positions, factor[positions.order])
    else:
        draw_loadings(panel, frame, mode, positions, factor, COLORS[:rank], errors)
    name = printable(axis.name or "", _LONGEST_NAME)
    xlabel = "index" if axis.values is None else name
    step = {"--scale": " (scaled)", "--center": " (centred)"}.get(
        frame.preprocessing.changes(mode) or "", ""
    )
    ylabel = "component" if rank > len(COLORS) else f"loading{step}"
    dress(panel, xlabel, ylabel, name or f"Mode {mode}")
    positions.mark(panel)


def _draw_heat_map(panel: Axes, positions: Positions, rows: Array) -> None:
    size, rank = rows.shape
    starts = [run.start for run in runs(size, MOST_CELLS)]
    highs, lows = np.maximum.reduceat(rows, starts), np.minimum.reduceat(rows, starts)
    cells = np.where(highs >= -lows, highs, lows)
    peaks = np.abs(cells).max(axis=0)
    panel.pcolormesh(
        positions.edges[[*starts, size]],
        np.arange(rank + 1) - 0.5,
        (cells / np.where(peaks > 0, peaks, 1)).T,
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        rasterized=True,
    )
    panel.invert_yaxis()
    whole_ticks(panel.yaxis)


def _draw_weights(panel: Axes, fit: FitRecord) -> None:
    few = fit.rank <= len(COLORS)
    width = 0.7 if fit.rank <= 100 else 1.0
    panel.bar(range(fit.rank), fit.weights, width, color=COLORS[: fit.rank] if few else BLUE)
    positive = fit.weights[fit.weights > 0]
    if positive.size and positive.max() / 100 > positive.min():
        panel.set_yscale("log")
        panel.set_ylim(positive.min() / 3, positive.max() * 2)
    else:
        panel.set_ylim(bottom=0)
    if cancelling := list(fit.diagnostics.degenerate_components):
        heights = fit.weights[cancelling]
        panel.plot(cancelling, heights, "x", color=INK, clip_on=False, label="degenerate")
        panel.legend(loc="lower right", bbox_to_anchor=(1, 0.97), frameon=False, fontsize=SMALL)
    dress(panel, "component", "weight", "Weights")
    panel.set_xlim(-0.7, fit.rank - 0.3)
    whole_ticks(panel.xaxis)


def _draw_key(area: SubFigure, rank: int) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(color=COLORS[index], label=f"component {index}") for index in range(rank)]
    area.legend(handles=patches, loc="outside upper center", ncols=rank, handlelength=1, **KEY)
