"""Where a mode's indices lie along a horizontal axis, and how that axis is labelled."""

import re
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import plain_labels
from mpiparo.formats.readers.dates import as_datetimes
from mpiparo.model import Axis
from mpiparo.results.plots.annotations import Axes, Ruler
from mpiparo.results.plots.style import LITERAL, printable, whole_ticks

_MOST_LABELS, _MOST_ROWS = 20, 12
_LONGEST_LABEL = 20
# How many characters fit side by side under a panel.
_LINE = 40
# Matplotlib knows the years 1 to 9999, and the margins of an axis must stay within them.
_MOST_DAYS = 300_000
_MOST_TIMES = 1440
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTHS = "january february march april may june july august september october november december"
# Words in the names of modes that have an order, that have none, and that never run backwards.
_ORDERS = re.compile(r"time|hour|day|week|month|year|\bage\b|wave|frame|depth|dose|^[txyz]$", re.I)
_IDENTIFIERS = re.compile(
    r"(?i:(\b|_)id\b|^(sample|subject|patient|donor|user|item)s?$)|[a-z]I[dD]$"
)
_RISING = re.compile(
    r"time|date|hour|minute|second|day|week|month|year|^t$|excitation|emission", re.I
)


@dataclass(frozen=True, eq=False)
class Positions:
    """Index `order[k]` lies at `x[k]`, which ascends.

    `measured` says that `x` holds the axis's own numbers, or days since 1970 if `dated`. Otherwise
    it counts, and `labels` may name the positions. Only `ordered` positions are joined by lines.
    """

    x: Array
    order: Array
    measured: bool = False
    descending: bool = False
    labels: Array | None = None
    dated: bool = False
    ordered: bool = False

    @classmethod
    def of(cls, axis: Axis, size: int, factor: Array | None = None) -> "Positions":
        """Where the labels leave it open, a smooth `factor` shows that the axis has an order."""
        indices, name = np.arange(size), axis.name or ""
        is_order = bool(_ORDERS.search(name)) or (factor is not None and _is_smooth(factor))
        if axis.values is None:
            return cls(indices, indices, ordered=is_order and not _IDENTIFIERS.search(name))
        values = plain_labels(np.asarray(axis.values))
        # Numbers that repeat or cannot be drawn serve as labels.
        days = None if axis.calendar else _days(values)
        if size > 1 and (days is not None or values.dtype.kind in "iuf"):
            numbers = values.astype(float) if days is None else days
            order = np.argsort(numbers)
            x = numbers[order]
            if (np.abs(x) < 1e300).all() and (x[1:] > x[:-1]).all():
                is_count = days is None and (x % 1 == 0).all() and 0 <= x[0] <= x[-1] <= 2 * size
                ordered = days is not None or not (
                    _IDENTIFIERS.search(name) or (is_count and not is_order)
                )
                falling = (
                    days is None and not _RISING.search(name) and bool((np.diff(order) < 0).all())
                )
                return cls(x, order, True, falling, dated=days is not None, ordered=ordered)
        in_time = np.argsort(values) if axis.calendar else _by_calendar(values)
        own = indices if in_time is None else in_time
        return cls(indices, own, labels=values[own], ordered=in_time is not None)

    @property
    def edges(self) -> Array:
        """The borders of a cell around each position."""
        if len(self.x) == 1:
            return self.x + np.array([-0.5, 0.5])
        middles = (self.x[1:] + self.x[:-1]) / 2
        return np.r_[2 * self.x[0] - middles[0], middles, 2 * self.x[-1] - middles[-1]]

    def breaks(self, former: Array) -> Array:
        """Where along `x` slices are missing, given each index's position before they were."""
        is_whole = np.diff(former)[np.minimum(self.order[1:], self.order[:-1])] == 1
        are_neighbours = np.abs(np.diff(self.order)) == 1
        return np.flatnonzero(are_neighbours & ~is_whole & self.measured) + 1

    def mark(self, panel: Axes) -> None:
        """Set the limits and ticks of a panel's horizontal axis."""
        left, right = self.edges[[-1, 0] if self.descending else [0, -1]]
        panel.set_xlim(left, right)
        if self.labels is not None:
            _write_labels(panel, self.labels)
        elif self.dated:
            _write_dates(panel.xaxis)
        elif not self.measured or (self.x % 1 == 0).all():
            whole_ticks(panel.xaxis)

    def mark_upright(self, panel: Axes) -> None:
        """Set the ticks of a panel's vertical axis."""
        if self.labels is not None:
            rows = range(0, len(self.labels), -(-len(self.labels) // _MOST_ROWS))
            texts = [printable(self.labels[row], _LONGEST_LABEL) for row in rows]
            panel.set_yticks(rows, texts, **LITERAL)
        elif self.dated:
            _write_dates(panel.yaxis)
        elif (self.x % 1 == 0).all():
            whole_ticks(panel.yaxis)


def _is_smooth(factor: Array) -> bool:
    centred = factor - factor.mean(axis=0)
    return len(factor) > 8 and bool(
        np.sum(np.diff(centred, axis=0) ** 2) < 0.6 * np.sum(centred**2)
    )


def _by_calendar(labels: Array) -> Array | None:
    """The order of weekdays, months or times of day; None for any other labels."""
    if len(labels) > _MOST_TIMES:
        return None
    words = [str(label).lower().rstrip(".") for label in labels]
    if all(re.fullmatch(r"\d\d?(:\d\d){1,2}", word) for word in words):
        return np.argsort([word.zfill(2 + len(word) - word.index(":")) for word in words])
    for names in _WEEKDAYS.split(), _MONTHS.split():
        places = {form: k for k, name in enumerate(names) for form in (name, name[:3])}
        if set(words) <= places.keys():
            return np.argsort([places[word] for word in words], kind="stable")
    return None


def _days(labels: Array) -> Array | None:
    if (moments := as_datetimes(labels)) is None:
        return None
    days = (moments.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")
    return days if np.abs(days).max() < _MOST_DAYS else None


def _write_dates(ruler: Ruler) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
    ruler.set_major_locator(locator)
    ruler.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _write_labels(panel: Axes, labels: Array) -> None:
    most = _MOST_LABELS if len(labels) <= _MOST_LABELS else _MOST_LABELS // 2
    shown = range(0, len(labels), -(-len(labels) // most))
    texts = [printable(labels[index], _LONGEST_LABEL) for index in shown]
    if len(texts) * (1 + max(map(len, texts))) <= _LINE:
        panel.set_xticks(shown, texts, **LITERAL)
        return
    angle = 40 if len(texts) <= _MOST_LABELS // 2 else 60
    panel.set_xticks(
        shown, texts, rotation=angle, ha="right", rotation_mode="anchor", size=8, **LITERAL
    )
