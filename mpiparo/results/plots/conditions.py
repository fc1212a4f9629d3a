"""What the samples are coloured by: their groups, or a quantity."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_numbers, positions_of
from mpiparo.checks import listed
from mpiparo.errors import InputError, some
from mpiparo.formats.readers.plain import text_rows
from mpiparo.results.loadings import labels_of
from mpiparo.results.plots.annotations import Axes, Figure
from mpiparo.results.plots.marks import WIDTH, draw_dots
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import COLORS, GREY, KEY, LITERAL, SMALL, printable
from mpiparo.results.record import FitRecord, frame_of


@dataclass(frozen=True, eq=False)
class Condition:
    """A text for each sample, which is empty where it is unknown; or a number, or NaN."""

    mode: int
    values: Array

    @classmethod
    def of(cls, given: Any, fit: FitRecord, mode: int) -> "Condition":
        """From a value for each sample: in order, or by label in a dict, a Series or a file."""
        if isinstance(given, str | os.PathLike):
            given = {row[0]: row[1] for row in text_rows(os.fsdecode(given)) if len(row) > 1}
        is_plain = hasattr(given, "iloc") and type(given.index).__name__ == "RangeIndex"
        if isinstance(given, Mapping) or (hasattr(given, "iloc") and not is_plain):
            items = _by_label(dict(given.items()), labels_of(fit, mode))
        else:
            items = _in_order(
                listed(given if isinstance(given, list) else np.asarray(given)), fit, mode
            )
        texts = np.array(
            ["" if x is None or str(x) in ("nan", "<NA>", "NaT") else str(x) for x in items]
        )
        if len(set(texts) - {""}) <= len(COLORS):
            return cls(mode, texts)
        try:
            return cls(mode, np.array([float(text or "nan") for text in texts]))
        except ValueError:
            raise InputError(
                f"the condition has {len(set(texts))} groups, and there are {len(COLORS)} colours. "
                "Merge some, or give numbers."
            ) from None

    def draw(self, panel: Axes, fit: FitRecord, component: int, errors: Sequence[Array]) -> None:
        positions = Positions.of(frame_of(fit).axis(self.mode), len(self.values))
        x, y = positions.x[np.argsort(positions.order)], fit.factors[self.mode][:, component]
        reach = WIDTH * errors[self.mode][:, component] if errors else None
        panel.axhline(0, color=GREY, linewidth=0.6)
        if are_numbers(self.values):
            draw_dots(panel, x, y, reach, GREY, len(x))
            panel.scatter(x, y, 18, self.values, cmap="viridis", zorder=3, linewidths=0)
        else:
            groups = dict(
                zip(filter(None, dict.fromkeys(self.values.tolist())), COLORS, strict=False)
            )
            for group, color in (groups | ({"": "#cccccc"} if "" in self.values else {})).items():
                own = self.values == group
                # Matplotlib leaves out a label that begins with an underscore.
                label = f" {printable(group or 'unknown', 24)}"
                draw_dots(
                    panel,
                    x[own],
                    y[own],
                    None if reach is None else reach[own],
                    color,
                    len(x),
                    label,
                )
        positions.mark(panel)

    def explain(self, figure: Figure, panel: Axes) -> None:
        """Add the key to the colours, from a panel that has them."""
        if are_numbers(self.values):
            bar = figure.colorbar(panel.collections[-1], ax=figure.axes, aspect=30, shrink=0.7)
            bar.ax.tick_params(labelsize=SMALL)
            return
        marks, labels = panel.get_legend_handles_labels()
        key = figure.legend(
            marks,
            labels,
            loc="outside upper center",
            ncols=min(5, len(marks)),
            markerscale=1.6,
            **KEY,
        )
        for text in key.get_texts():
            text.set(**LITERAL)


def _by_label(given: dict[Any, Any], labels: Array) -> list[Any]:
    keys = [
        f"{key:%Y-%m-%d}" if hasattr(key, "year") and not getattr(key, "hour", 0) else key
        for key in given
    ]
    if are_numbers(labels):
        known = np.array([to if (to := _number(key)) is not None else np.nan for key in keys])
    else:
        known = np.array(list(map(str, keys)))
    places, values = positions_of(labels, known) if keys else np.array([-1]), list(given.values())
    if places.max() < 0:
        raise InputError(
            f"the condition has none of the samples' labels, which are {some(labels.tolist())}. "
            "Give it under those, or as a list in their order."
        )
    return [values[place] if place >= 0 else None for place in places]


def _number(key: Any) -> float | None:
    try:
        return float(key)
    except (TypeError, ValueError):
        return None


def _in_order(items: list[Any] | None, fit: FitRecord, mode: int) -> list[Any]:
    """They may be those of the samples before some were excluded."""
    frame = frame_of(fit)
    if items is None or len(items) not in (fit.shape[mode], frame.full_size(mode)):
        raise InputError(
            f"the condition has {len(items or [0])} values for {fit.shape[mode]} samples. Give one "
            "for each, or a dict by their labels."
        )
    return items if len(items) == fit.shape[mode] else [items[k] for k in frame.kept(mode)]
