"""The factors of a validation's halves, drawn over one another."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.model import Axis, Model
from mpiparo.results.plots.annotations import Figure
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import COLORS, RED, SMALL, dress, new_figure, printable
from mpiparo.results.record import FitRecord
from mpiparo.results.summaries import mode_name

_MOST_COMPONENTS = 12
# The first half is drawn wide and underneath, so that both show where they agree.
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": COLORS[5], "linewidth": 3, "zorder": 2},
    {"color": RED, "linewidth": 0.9, "zorder": 3},
)


def plot_halves(
    fit: FitRecord,
    split_mode: int,
    congruence: Array,
    halves: Sequence[tuple[Model, Model]],
    verdict: str,
) -> Figure:
    """A row for each compared mode, and a column for each of the least alike components."""
    modes = [mode for mode in range(len(fit.shape)) if mode != split_mode]
    typical = np.median(congruence, axis=0)
    shown = np.sort(np.argsort(typical[modes].min(axis=0))[:_MOST_COMPONENTS])
    width = max(7.0, 0.5 + 3 * len(shown))
    figure = new_figure(width, 1.1 + 2.4 * len(modes))
    figure.suptitle(textwrap.fill(verdict, int(11.5 * width)), fontsize=11)
    panels = figure.subplots(len(modes), len(shown), squeeze=False, sharey="row")
    for row, mode in zip(panels, modes, strict=True):
        positions = Positions.of(
            fit.axes[mode] if fit.axes else Axis(), fit.shape[mode], fit.factors[mode]
        )
        name = printable(mode_name(fit, mode), 40)
        for panel, r in zip(row, shown, strict=True):
            for pair in halves:
                for half, style in zip(pair, _STYLES, strict=True):
                    column = half.factors[mode][positions.order, r]
                    dots = {
                        "linestyle": "",
                        "marker": "o",
                        "markersize": 1.5 + 1.5 * style["linewidth"],
                    }
                    panel.plot(positions.x, column, **style, **({} if positions.ordered else dots))
            title = f"Component {r}: {typical[mode, r]:.3f}"
            dress(panel, name, "loading" if r == shown[0] else "", title)
            positions.mark(panel)
    figure.supxlabel("Blue and red are the two halves of each split.", fontsize=SMALL)
    return figure
