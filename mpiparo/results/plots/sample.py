"""One sample's data, model and residual, side by side."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.results.loadings import labels_of
from mpiparo.results.own_data import one_sample
from mpiparo.results.plots.annotations import Figure
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import BLUE, LITERAL, SMALL, dress, new_figure, printable
from mpiparo.results.record import FitRecord, frame_of
from mpiparo.results.summaries import mode_name

_MOST_CELLS = 1000


def plot_sample(fit: FitRecord, data: object, mode: int, position: int, shown: list[int]) -> Figure:
    """Over the `shown` modes, across and up. Any further modes are averaged."""
    frame, others = frame_of(fit), [n for n in range(len(fit.shape)) if n != mode]
    shown = shown or others[-2:]
    if len(set(shown)) != min(2, len(others)) or mode in shown:
        raise InputError(f"the modes are {shown}. Give two that are not the samples' own.")
    measured, fitted = (_mean(own, others, shown) for own in _pair(fit, data, mode, position))
    parts = {"Data": measured, "Model": fitted, "Residual": measured - fitted}
    figure = new_figure(12.5, 3.9)
    title = (
        f"{printable(mode_name(fit, mode), 30)}: {printable(labels_of(fit, mode)[position], 40)}"
    )
    figure.suptitle(title + ", averaged over the other modes" * (len(others) > 2), **LITERAL)
    places = [Positions.of(frame.axis(n), fit.shape[n], fit.factors[n]) for n in shown]
    steps = [slice(None, None, -(-fit.shape[n] // _MOST_CELLS)) for n in shown]
    rows = np.ix_(*(own.order[step] for own, step in zip(places, steps, strict=True)))
    grid = [own.x[step] for own, step in zip(places, steps, strict=True)]
    names = [printable(mode_name(fit, n), 40) for n in shown]
    both = np.ma.masked_invalid([measured, fitted])
    for panel, (name, values) in zip(figure.subplots(1, 3), parts.items(), strict=True):
        values = np.ma.masked_invalid(values[rows])
        if len(shown) == 1:
            panel.plot(grid[0], values, "-" if places[0].ordered else "o", color=BLUE, ms=3)
        else:
            peak = np.abs(values).max()
            low, high, colors = (
                (-peak, peak, "RdBu_r")
                if name == "Residual"
                else (both.min(), both.max(), "viridis")
            )
            panel.set_facecolor("#dddddd")
            drawn = panel.pcolormesh(
                *grid, values.T, cmap=colors, vmin=low, vmax=high, rasterized=True
            )
            figure.colorbar(drawn, ax=panel, format="{x:.6g}").ax.tick_params(labelsize=SMALL)
            places[1].mark_upright(panel)
        places[0].mark(panel)
        dress(panel, names[0], names[-1] * (len(shown) > 1), name)
    return figure


def _pair(fit: FitRecord, data: object, mode: int, position: int) -> tuple[Array, Array]:
    measured, fitted = one_sample(fit, data, mode, position)
    if np.isnan(measured).all():
        raise InputError("that sample has no data. Choose another.")
    # Means must be over the same entries.
    return measured, np.where(np.isnan(measured), np.nan, fitted) if measured.ndim > 2 else fitted


def _mean(values: Array, modes: list[int], shown: list[int]) -> Array:
    values = np.moveaxis(values, [modes.index(n) for n in shown], range(len(shown)))
    means = np.ma.masked_invalid(values.reshape(*values.shape[: len(shown)], -1)).mean(axis=-1)
    return np.ma.filled(means, np.nan)
