"""Components over two modes: as landscapes with contours, or as images."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.model import Axis
from mpiparo.results.plots.annotations import Axes, Figure
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import SMALL, dress, new_figure, printable
from mpiparo.results.record import FitRecord
from mpiparo.results.summaries import mode_name

_MOST_ACROSS = 4
_MOST_CELLS = 1000
_LEVELS = 14


def plot_surfaces(
    fit: FitRecord, modes: Sequence[int], components: Sequence[int], as_image: bool
) -> Figure:
    """The first mode runs down an image and across a landscape. By default those of a landscape
    are the last two, and those of an image the first two."""
    order = len(fit.shape)
    modes = modes or ((0, 1) if as_image else (order - 2, order - 1))
    if len(modes) != 2 or modes[0] == modes[1]:
        raise InputError(f"the modes are {list(modes)}. Give two different ones, such as 1,2.")
    down = -(-len(components) // _MOST_ACROSS)
    across = -(-len(components) // down)
    figure = new_figure(0.4 + 3.9 * across, 0.2 + 3.3 * down)
    for number, component in enumerate(components, 1):
        panel = figure.add_subplot(down, across, number)
        _draw(panel, fit, modes[::-1] if as_image else modes, component, as_image)
    return figure


def _observed(fit: FitRecord, modes: Sequence[int], rows: Sequence[Array]) -> Array:
    """Over some rows of two modes, where the fit's mask and weights left any data."""
    seen = np.ones([len(own) for own in rows], bool)
    for array in fit.shared.values():
        moved = np.moveaxis(array != 0, modes, (0, 1))
        plane = moved.any(axis=tuple(range(2, moved.ndim)))
        seen &= plane[np.ix_(*(own * (n > 1) for own, n in zip(rows, plane.shape, strict=True)))]
    return seen


def _draw(
    panel: Axes, fit: FitRecord, modes: Sequence[int], component: int, as_image: bool
) -> None:
    from matplotlib.ticker import MaxNLocator

    axes = fit.axes or (Axis(),) * len(fit.shape)
    x, y = (Positions.of(axes[mode], fit.shape[mode]) for mode in modes)
    shown = [slice(None, None, -(-fit.shape[mode] // _MOST_CELLS)) for mode in modes]
    rows = [places.order[some] for places, some in zip((x, y), shown, strict=True)]
    across, up = (
        (fit.factors[mode][:, component] * fit.scales.get(mode, 1))[own]
        for mode, own in zip(modes, rows, strict=True)
    )
    values, grid = np.outer(up, across), (x.x[shown[0]], y.x[shown[1]])
    if (seen := _observed(fit, modes, rows).T).any():
        values = values if seen.all() else np.ma.masked_where(~seen, values)
    peak = np.abs(values).max()
    signed = values.min() < -0.1 * peak
    low, colors = (-peak, "RdBu_r") if signed else (min(0, values.min()), "viridis")
    if as_image or min(values.shape) < 2:
        drawn = panel.pcolormesh(*grid, values, cmap=colors, vmin=low, vmax=peak, rasterized=True)
    else:
        drawn = panel.contourf(*grid, values, np.linspace(low, peak, _LEVELS + 1), cmap=colors)  # type: ignore[assignment]
    bar = panel.figure.colorbar(drawn, ax=panel, ticks=MaxNLocator(6, steps=[1, 2, 5, 10]))
    bar.ax.tick_params(labelsize=SMALL)
    limits = panel.get_xlim()
    x.mark(panel)
    y.mark_upright(panel)
    # Contours end at the outer positions, short of the cells' edges.
    panel.set_xlim(limits[::-1] if x.descending else limits)
    if as_image:
        panel.invert_yaxis()
    names = (printable(mode_name(fit, mode), 40) for mode in modes)
    dress(panel, next(names), next(names), f"Component {component}")
