"""The course of a fit: error and γR by iteration and stage, and where each start ended."""

import itertools

import numpy as np

from mpiparo.analysis.diagnostics import Start
from mpiparo.analysis.ranks import STABLE
from mpiparo.results.plots.annotations import Axes, SubFigure
from mpiparo.results.plots.style import (
    BLUE,
    COLORS,
    GREY,
    INK,
    RED,
    dress,
    printable,
    scale_to,
    whole_ticks,
)
from mpiparo.results.record import FitRecord
from mpiparo.results.summaries import objective_words
from mpiparo.search.records import History

_MOST_MARKERS = 40
_STAGE_COLORS = (GREY, *(COLORS[index] for index in (5, 4, 2, 3, 6, 1, 0)))


def draw_convergence(area: SubFigure, fit: FitRecord) -> None:
    """Fill part of a figure with the history and, if there were several, the starts."""
    history, several = fit.history, len(fit.starts) > 1
    has_gamma = bool(np.isfinite(history.gamma_r).any())
    grid = area.add_gridspec(
        1 + has_gamma,
        1 + several,
        height_ratios=[3, 1][: 1 + has_gamma],
        width_ratios=[2, 1][: 1 + several],
    )
    panel = area.add_subplot(grid[0, 0])
    measure = "objective" if objective_words(fit) else "relative_error"
    _draw_errors(panel, history, measure)
    title = "Convergence of the best start" if several else "Convergence"
    dress(panel, "" if has_gamma else "iteration", measure.replace("_", " "), title, keyed=True)
    if has_gamma:
        panel.tick_params(labelbottom=False)
        _draw_gamma(area.add_subplot(grid[1, 0], sharex=panel), history)
    if several:
        _draw_starts(area.add_subplot(grid[:, 1]), fit.starts, measure)


def _draw_errors(panel: Axes, history: History, measure: str) -> None:
    errors = scale_to(panel, getattr(history, measure))
    marker = "o" if len(history) <= _MOST_MARKERS else ""
    panel.plot(history.iteration, errors, color=INK, linewidth=1.4, marker=marker, markersize=3)
    if panel.get_yscale() == "linear" and panel.get_ylim()[0] < 0:
        panel.set_ylim(bottom=-0.02 * panel.get_ylim()[1])
    whole_ticks(panel.xaxis)
    if len(history):
        _shade_stages(panel, history)


def _shade_stages(panel: Axes, history: History) -> None:
    """Shade the step that led to each entry; the first entry gets the margin on its left."""
    margin = 0.02 * max(1, np.ptp(history.iteration)) if len(history) > 1 else 0.5
    edges = [history.iteration[0] - margin, *history.iteration]
    spans: dict[str, list[tuple[float, float]]] = {}
    first = 0
    for stage, entries in itertools.groupby(history.stage):
        last = first + len(list(entries))
        spans.setdefault(printable(stage, 16), []).append(
            (edges[first], edges[last] - edges[first])
        )
        first = last
    place, limits = panel.get_xaxis_transform(), panel.get_ylim()
    for (name, runs), color in zip(spans.items(), itertools.cycle(_STAGE_COLORS)):
        panel.broken_barh(runs, (0, 1), transform=place, color=color, alpha=0.25, lw=0, label=name)
    panel.set_ylim(limits)
    panel.set_xlim(edges[0], edges[-1] + margin)


def _draw_gamma(panel: Axes, history: History) -> None:
    gammas = scale_to(panel, history.gamma_r)
    panel.plot(history.iteration, gammas, color=RED, linewidth=1.2, drawstyle="steps-pre")
    # A value between two gaps makes no line.
    known = np.pad(np.isfinite(gammas), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    panel.plot(history.iteration[alone], gammas[alone], ".", color=RED)
    panel.margins(y=0.15)
    _shade_stages(panel, history)
    dress(panel, "iteration", "γR")


def _draw_starts(panel: Axes, starts: tuple[Start, ...], measure: str) -> None:
    errors = np.array([getattr(start, measure) for start in starts])
    order = np.argsort(errors, kind="stable")
    alike = np.array([start.match >= STABLE for start in starts])[order]
    heights, places = scale_to(panel, errors[order]), np.arange(1, len(starts) + 1)
    size = 5 if len(starts) <= _MOST_MARKERS else 2.5
    for chosen, marker, color, label in (
        (alike, "o", BLUE, f"match ≥ {STABLE} with best"),
        (~alike, "x", RED, "other"),
    ):
        if chosen.any():
            panel.plot(places[chosen], heights[chosen], marker, ms=size, color=color, label=label)
    low, high = panel.get_ylim()
    # Differences in the last digits would otherwise look like separate minima.
    if high - low < 0.02 * high:
        panel.set_ylim(0.99 * low, 1.01 * high)
    label = f"final {measure.replace('_', ' ')}"
    dress(panel, "starts, best first", label, f"{len(starts)} starts", keyed=True)
    panel.set_xlim(0.5 - 0.02 * len(starts), 0.5 + 1.02 * len(starts))
    whole_ticks(panel.xaxis)
