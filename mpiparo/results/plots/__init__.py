"""Pictures of fits and scans. They need no display, and matplotlib loads only when one is drawn."""

from mpiparo.results.plots.files import picture_format, save_figure
from mpiparo.results.plots.fit import plot_fit
from mpiparo.results.plots.halves import plot_halves
from mpiparo.results.plots.scan import plot_scan

__all__ = ["picture_format", "plot_fit", "plot_halves", "plot_scan", "save_figure"]
