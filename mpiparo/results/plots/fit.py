"""The pictures of one fit."""

from mpiparo.checks import listed, whole_number
from mpiparo.defaults import PLOT_KINDS
from mpiparo.errors import InputError
from mpiparo.naming import mode_number
from mpiparo.results.plots.annotations import Figure
from mpiparo.results.plots.convergence import draw_convergence
from mpiparo.results.plots.factors import draw_factors, panel_grid
from mpiparo.results.plots.outliers import plot_outliers
from mpiparo.results.plots.style import new_figure
from mpiparo.results.plots.surfaces import plot_surfaces
from mpiparo.results.record import FitRecord
from mpiparo.results.summaries import core_consistency, objective_words


def plot_fit(
    fit: FitRecord, kind: str = "summary", modes: object = None, components: object = None
) -> Figure:
    """A figure of one of the kinds that `Result.plot` names."""
    if kind not in PLOT_KINDS:
        raise InputError(
            f"there is no picture of kind {kind!r}. Choose from {', '.join(PLOT_KINDS)}."
        )
    if components is not None and kind not in ("landscape", "image"):
        raise InputError(f"a picture of kind {kind} shows all components. Leave them out.")
    if kind == "outliers":
        return plot_outliers(fit, _modes(fit, modes) or [0])
    if kind in ("landscape", "image"):
        pair = _modes(fit, modes)
        return plot_surfaces(fit, pair, _components(fit, components), kind == "image")
    if modes is not None:
        raise InputError(f"a picture of kind {kind} shows all modes. Leave them out.")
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


def _items(value: object) -> list[object]:
    items = [] if value is None else listed(value)
    return [value] if items is None else items


def _modes(fit: FitRecord, value: object) -> list[int]:
    return [mode_number("--modes", mode, fit.axes, len(fit.shape)) for mode in _items(value)]


def _components(fit: FitRecord, value: object) -> list[int]:
    return [whole_number("a component", n, 0, fit.rank - 1) for n in _items(value)]


def _headline(fit: FitRecord) -> str:
    shape = " × ".join(map(str, fit.shape))
    line = f"{shape} tensor at rank {fit.rank}: relative error {fit.relative_error:.4g}"
    if objective_words(fit):
        line += f", objective {fit.objective:.6g}"
    consistency = fit.diagnostics.core_consistency
    if consistency is None:
        return line
    return f"{line}, core consistency {core_consistency(consistency, '%')}"
