"""What all pictures share: the figure, colours, the look of a panel and the treatment of text."""

from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import extra
from mpiparo.results.plots.annotations import Axes, Figure, Ruler

# After Okabe and Ito, whose colours stay distinct to colour-blind readers.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#777777")
BLUE, RED, GREEN = COLORS[:3]
INK = "#222222"
GREY = "#888888"
SMALL = 9
# Properties of any text that may come from a user, in which `$` is only a dollar sign.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
KEY: dict[str, Any] = {
    "frameon": False,
    "fontsize": SMALL,
    "handletextpad": 0.4,
    "columnspacing": 1,
}


def new_figure(width: float, height: float) -> Figure:
    """A figure, sized in inches, that belongs to no window."""
    extra("matplotlib", "plot", "plotting")
    from mpiparo.results.plots import figure

    return figure.Figure(figsize=(width, height), layout="constrained")


def printable(text: object, longest: int) -> str:
    """Text on one line, without control characters, and cut in the middle if it is too long."""
    line = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    line = "".join(c if c.isprintable() else "\ufffd" for c in " ".join(line.split()))
    if len(line) <= longest:
        return line
    # Labels often differ only at the end.
    tail = longest // 3
    return f"{line[: longest - tail - 1]}…{line[-tail:]}"


def dress(panel: Axes, xlabel: str, ylabel: str, title: str = "", *, keyed: bool = False) -> None:
    """Label a panel and give it the common look.

    With `keyed`, a legend goes between the title and the data, where it hides nothing.
    """
    if keyed:
        _key_above(panel)
    panel.set_xlabel(xlabel, **LITERAL)
    panel.set_ylabel(ylabel, **LITERAL)
    panel.set_title(
        title, loc="left", fontsize=10, fontweight="bold", pad=20 if keyed else 6, **LITERAL
    )
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(which="both", labelsize=SMALL)
    # A common factor such as 1e6 would stand where the title does.
    for ruler in panel.xaxis, panel.yaxis:
        if type(ruler.get_major_formatter()).__name__ == "ScalarFormatter":
            ruler.set_major_formatter(_in_full)


def _in_full(value: float, _: float) -> str:
    size = abs(value)
    return format(value, "z.10g" if size < 1e5 else ",.10g" if size < 1e7 else ".7g")


def whole_ticks(axis: Ruler) -> None:
    """Put ticks on whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def _key_above(panel: Axes) -> None:
    count = len(panel.get_legend_handles_labels()[1])
    if not count:
        return
    legend = panel.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=count,
        borderaxespad=0,
        handlelength=1.2,
        **KEY,
    )
    for text in legend.get_texts():
        text.set(**LITERAL)


def _decimal_ticks(axis: Ruler) -> None:
    """Label a short logarithmic axis 0.1, 0.2, 0.5 and so on."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def scale_to(panel: Axes, values: Array) -> Array:
    """Make the vertical scale logarithmic if the values span a decade; return them as drawn.

    There, zeros go a decade below all else, on a line that says so.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    positive = values[values > 0]
    if not positive.size or positive.max() / 10 < positive.min():
        panel.ticklabel_format(axis="y", useOffset=False)
        return values
    panel.set_yscale("log")
    floor = positive.min() / 10
    if positive.max() / 300 < positive.min():
        _decimal_ticks(panel.yaxis)
    if (values == 0).any():
        panel.axhline(floor, color=GREY, linewidth=0.8, linestyle=":")
        place = panel.get_yaxis_transform()
        panel.text(0.03, floor, "exactly 0", transform=place, va="bottom", fontsize=SMALL)
    return np.where(values == 0, floor, values)
