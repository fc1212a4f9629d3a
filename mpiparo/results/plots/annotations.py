"""Matplotlib's classes, for annotations only: it must not load before a picture is drawn."""

from typing import TYPE_CHECKING

__all__ = ["Axes", "Figure", "Ruler", "SubFigure"]

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis as Ruler
    from matplotlib.figure import Figure, SubFigure
else:
    Axes = Figure = Ruler = SubFigure = object
