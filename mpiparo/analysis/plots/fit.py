"""The pictures of one fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mpiparo.analysis.plots.convergence import draw_convergence
from mpiparo.analysis.plots.factors import draw_factors, panel_grid
from mpiparo.analysis.plots.style import new_figure
from mpiparo.defaults import PLOT_KINDS
from mpiparo.errors import InputError
from mpiparo.model import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fit(fit: Fit, kind: str = "summary") -> Figure:
    """A figure of a fit's "factors" and weights, its "convergence", or both ("summary")."""
    if kind not in PLOT_KINDS:
        raise InputError(
            f"there is no picture of kind {kind!r}. Choose from {', '.join(PLOT_KINDS)}."
        )
    rows, columns = panel_grid(len(fit.shape))
    parts = []
    if kind != "convergence":
        parts.append((draw_factors, 0.3 + 2.9 * rows))
    if kind != "factors":
        parts.append((draw_convergence, 3.3 if parts else 4.2))
    heights = [height for _, height in parts]
    figure = new_figure(12 if columns > 2 and kind != "convergence" else 10, 0.4 + sum(heights))
    figure.suptitle(_headline(fit), fontsize=12)
    grid = figure.add_gridspec(len(parts), 1, height_ratios=heights)
    for index, (draw, _) in enumerate(parts):
        draw(figure.add_subfigure(grid[index]), fit)
    return figure


def _headline(fit: Fit) -> str:
    shape = " × ".join(map(str, fit.shape))
    line = f"{shape} tensor at rank {fit.rank}: relative error {fit.relative_error:.4g}"
    consistency = fit.diagnostics.core_consistency
    if consistency is None:
        return line
    return f"{line}, core consistency {'below 0' if consistency < 0 else f'{consistency:.1f}%'}"
