"""One mode's loadings in a panel: lines along an ordered axis, and bars or dots for categories."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array, chunks
from mpiparo.data.frame import Frame
from mpiparo.results.plots.annotations import Axes
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import GREY, INK

# Standard errors to either side, for 95% intervals.
WIDTH = 1.96
# About the width of a panel in pixels. Longer modes are drawn by their extremes.
MOST_CELLS = 500
_MOST_BARS = 64
_MOST_MARKERS = 30


def draw_loadings(
    panel: Axes,
    frame: Frame,
    mode: int,
    positions: Positions,
    columns: Array,
    colors: Sequence[str],
    errors: Array | None = None,
) -> None:
    """`columns` and their standard `errors` have a row for each index, in the mode's own order."""
    panel.axhline(0, color=GREY, linewidth=0.6)
    x, rank = positions.x.astype(float), columns.shape[1]
    parts = [own[positions.order] for own in (columns, columns if errors is None else errors)]
    if positions.ordered:
        # A curve does not cross the slices that were excluded.
        breaks = positions.breaks(frame.kept(mode))
        x, *parts = (np.insert(own, breaks, np.nan, 0) for own in (x, *parts))
    for k, color in enumerate(colors):
        shown = outline(parts[0][:, k])
        y, reach = parts[0][shown, k], None if errors is None else WIDTH * parts[1][shown, k]
        if positions.ordered:
            _draw_curve(panel, x[shown], y, reach, color, 3 - k / len(colors))
        elif columns.size <= _MOST_BARS:
            places, whiskers = x + (k - (rank - 1) / 2) * 0.8 / rank, {"lw": 0.8, "ecolor": INK}
            panel.bar(places, y, 0.8 / rank, yerr=reach, color=color, error_kw=whiskers)
        else:
            draw_dots(panel, x[shown], y, reach, color, len(x))


def _draw_curve(panel: Axes, x: Array, y: Array, reach: Array | None, color: str, z: float) -> None:
    width, marker = 1.5 if len(x) <= MOST_CELLS else 0.7, "o" * (len(x) <= _MOST_MARKERS)
    panel.plot(x, y, color=color, linewidth=width, marker=marker, markersize=3, zorder=z)
    if reach is not None:
        panel.fill_between(x, y - reach, y + reach, color=color, alpha=0.25, linewidth=0)


def draw_dots(
    panel: Axes, x: Array, y: Array, reach: Array | None, color: str, among: int, label: str = ""
) -> None:
    size, is_long = 4 if among <= 100 else 2, among > MOST_CELLS
    panel.plot(
        x, y, "o", color=color, markersize=size, markeredgewidth=0, rasterized=is_long, label=label
    )
    if reach is not None:
        panel.vlines(x, y - reach, y + reach, color=color, linewidth=0.6, rasterized=is_long)


def runs(size: int, most: int) -> list[slice]:
    return chunks(size, -(-size // most))


def outline(column: Array) -> Array:
    """Indices that draw the same picture as all of them would, narrow peaks included."""
    if len(column) <= 8 * MOST_CELLS:
        return np.arange(len(column))
    parts = runs(len(column), 4 * MOST_CELLS)
    extremes = [run.start + pick(column[run]) for run in parts for pick in (np.argmin, np.argmax)]
    return np.unique([0, *extremes, len(column) - 1])
