"""Pictures with a row or a panel for each component: the grid, the top labels, and the scores."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.results.loadings import labels_of, largest
from mpiparo.results.plots.annotations import Axes, Figure
from mpiparo.results.plots.conditions import Condition
from mpiparo.results.plots.marks import WIDTH, draw_loadings
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.profiles import draw_profiles
from mpiparo.results.plots.style import COLORS, GREY, INK, LITERAL, dress, new_figure, printable
from mpiparo.results.record import FitRecord, frame_of, shifts
from mpiparo.results.summaries import mode_name

_MOST_ACROSS = 4
# In the grid, a mode with more categories than fit under a panel shows only the top ones.
_MOST_CATEGORIES, _TOP_IN_GRID = 30, 8
_TOP = 15


def color_of(component: int) -> str:
    return COLORS[component % len(COLORS)]


def draw_component(
    panel: Axes, fit: FitRecord, mode: int, component: int, errors: Sequence[Array] = ()
) -> None:
    """All of its loadings in one mode."""
    if shifts(fit, mode):
        draw_profiles(panel, fit, component, color_of(component))
        return
    frame, own = frame_of(fit), slice(component, component + 1)
    positions = Positions.of(frame.axis(mode), fit.shape[mode], fit.factors[mode])
    columns, reach = fit.factors[mode][:, own], errors[mode][:, own] if errors else None
    draw_loadings(panel, frame, mode, positions, columns, [color_of(component)], reach)
    positions.mark(panel)


def plot_grid(
    fit: FitRecord,
    modes: Sequence[int],
    components: Sequence[int],
    errors: Sequence[Array],
    condition: Condition | None,
) -> Figure:
    """A row for each component, and a column for each mode."""
    figure = new_figure(0.5 + 3.7 * len(modes), 0.9 + 1.75 * len(components))
    panels = figure.subplots(len(components), len(modes), squeeze=False)
    for mode, column in zip(modes, panels.T, strict=True):
        positions = Positions.of(frame_of(fit).axis(mode), fit.shape[mode], fit.factors[mode])
        is_long = positions.labels is not None and fit.shape[mode] > _MOST_CATEGORIES
        is_top = is_long and not positions.ordered and not (condition and condition.mode == mode)
        for r, panel in zip(components, column, strict=True):
            if condition and condition.mode == mode:
                condition.draw(panel, fit, r, errors)
            elif is_top:
                _draw_top(panel, fit, mode, r, _TOP_IN_GRID, errors)
            else:
                draw_component(panel, fit, mode, r, errors)
            name = printable(mode_name(fit, mode), 40) + ": the top labels" * is_top
            side = f"component {r}\nweight {fit.weights[r]:.3g}" * (mode == modes[0])
            dress(panel, "", side, name if r == components[0] else "")
            panel.tick_params(labelbottom=is_top or r == components[-1])
    if condition:
        condition.explain(figure, panels[0, list(modes).index(condition.mode)])
    return figure


def plot_top(
    fit: FitRecord, modes: Sequence[int], components: Sequence[int], errors: Sequence[Array]
) -> Figure:
    figure, panels = _panels(
        len(components) * len(modes), 4.2, 0.9 + 0.2 * min(_TOP, max(fit.shape[n] for n in modes))
    )
    for panel, (mode, r) in zip(panels, ((n, r) for n in modes for r in components), strict=True):
        _draw_top(panel, fit, mode, r, _TOP, errors)
        dress(panel, "loading", printable(mode_name(fit, mode), 30), f"Component {r}")
    return figure


def plot_scores(
    fit: FitRecord,
    mode: int,
    components: Sequence[int],
    errors: Sequence[Array],
    condition: Condition | None,
) -> Figure:
    figure, panels = _panels(len(components), 4.2, 3.0)
    for panel, r in zip(panels, components, strict=True):
        if condition:
            condition.draw(panel, fit, r, errors)
        else:
            draw_component(panel, fit, mode, r, errors)
        dress(panel, printable(mode_name(fit, mode), 40), "loading", f"Component {r}")
    if condition:
        condition.explain(figure, panels[0])
    return figure


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    down = -(-count // _MOST_ACROSS)
    across = -(-count // down)
    figure = new_figure(0.3 + width * across, 0.3 + height * down)
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def _draw_top(
    panel: Axes, fit: FitRecord, mode: int, component: int, count: int, errors: Sequence[Array]
) -> None:
    column = fit.factors[mode][:, component]
    places = largest(column, count)
    rows, reach = (
        np.arange(len(places)),
        WIDTH * errors[mode][places, component] if errors else None,
    )
    whiskers = {"lw": 0.8, "ecolor": INK}
    panel.barh(rows, column[places], xerr=reach, color=color_of(component), error_kw=whiskers)
    panel.set_yticks(rows, [printable(x, 24) for x in labels_of(fit, mode)[places]], **LITERAL)
    panel.axvline(0, color=GREY, linewidth=0.6)
    panel.set_ylim(len(rows) - 0.4, -0.6)
