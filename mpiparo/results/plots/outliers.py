"""Each slice's error against its leverage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis.outliers import HIGH_LEVERAGE
from mpiparo.errors import InputError
from mpiparo.results.plots.annotations import Axes, Figure
from mpiparo.results.plots.style import (
    BLUE,
    GREY,
    INK,
    LITERAL,
    RED,
    SMALL,
    dress,
    new_figure,
    printable,
)
from mpiparo.results.record import FitRecord
from mpiparo.results.summaries import mode_name

_MOST_LABELLED = 12
# Beside the clear outliers, so many of the slices that lie furthest out get their labels.
_RUNNERS_UP = 2


def plot_outliers(fit: FitRecord, modes: Sequence[int]) -> Figure:
    if not fit.slice_errors:
        raise InputError(
            "this result is from a release that kept no errors of slices. Fit the data again, "
            "with this result as --init."
        )
    figure = new_figure(6.5 * len(modes), 5)
    for panel, mode in zip(figure.subplots(1, len(modes), squeeze=False)[0], modes, strict=True):
        _draw_mode(panel, fit, mode)
    return figure


def _draw_mode(panel: Axes, fit: FitRecord, mode: int) -> None:
    x, y = fit.leverage[mode], 100 * fit.slice_errors[mode]
    clear = list(fit.diagnostics.outliers[mode]) if fit.diagnostics.outliers else []
    panel.plot(x, y, "o", color=BLUE, markersize=5, rasterized=len(x) > 5000)
    if clear:
        panel.plot(x[clear], y[clear], "o", color=RED, markersize=6, label="clear outlier")
    panel.axhline(100 / len(y), color=GREY, linewidth=0.8, linestyle="--", label="mean error")
    if (high := HIGH_LEVERAGE * fit.rank / len(x)) < 1:
        panel.axvline(high, color=GREY, linewidth=0.8, linestyle=":", label="high leverage")
    labels = fit.axes[mode].values if fit.axes else None
    furthest = [int(i) for values in (x, y) for i in np.argsort(-values)[:_RUNNERS_UP]]
    for place in dict.fromkeys(clear[:_MOST_LABELLED] + furthest):
        text = printable(place if labels is None else labels[place], 20)
        offset: dict[str, Any] = {"xytext": (5, 4), "textcoords": "offset points"}
        panel.annotate(text, (x[place], y[place]), color=INK, size=SMALL, **offset, **LITERAL)
    panel.update_datalim([(0, 0)])
    panel.margins(0.08)
    title = printable(mode_name(fit, mode), 40)
    dress(panel, "leverage", "share of the error (%)", title, keyed=True)
