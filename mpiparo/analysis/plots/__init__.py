"""Pictures of fits and scans. They need no display, and matplotlib loads only when one is drawn."""

from mpiparo.analysis.plots.files import picture_format, save_figure
from mpiparo.analysis.plots.fit import plot_fit
from mpiparo.analysis.plots.scan import plot_scan

__all__ = ["picture_format", "plot_fit", "plot_scan", "save_figure"]
