"""Matching the labels of a mode. Every comparison of two sets of labels goes through here.

Instruments write one wavelength in single precision here, and rounded there. So two numbers are the
same label if they are near in relation both to their size and to the axis's smallest step.
"""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array

_OF_SIZE, _OF_STEP = 1e-6, 1e-2


def as_iso(moments: Array) -> Array:
    """The labels for an array of `datetime64`."""
    return np.datetime_as_string(moments, unit="auto")


def plain_labels(values: Array) -> Array:
    """Dates as the text that the readers give, whatever their unit."""
    return as_iso(values) if values.dtype.kind == "M" else values


def as_labels(texts: Sequence[str]) -> Array:
    """Texts of one width; or objects, where a long one would make all take its room."""
    lengths = list(map(len, texts))
    is_uneven = len(texts) * max(lengths, default=0) > 2**18 + 8 * sum(lengths)
    return np.array(texts, object if is_uneven else str)


def are_texts(labels: Array) -> bool:
    return labels.dtype.kind in "UO"


def _as_texts(labels: Array) -> Array:
    is_own = labels.dtype == object and all(isinstance(label, str) for label in labels.flat)
    return labels if is_own else plain_labels(labels).astype(str, copy=False)


def are_numbers(*labels: Array) -> bool:
    return all(each.dtype.kind in "iuf" for each in labels)


def smallest_step(labels: Array) -> float:
    return float(np.diff(np.unique(labels).astype(float)).min(initial=np.inf))


def same_labels(ours: Array, theirs: Array, step: float | None = None) -> Array:
    """Where two arrays have the same label. The `step` is by default the smallest of `ours`."""
    if not are_numbers(ours, theirs):
        return np.asarray(_as_texts(ours) == _as_texts(theirs))
    if "f" not in (ours.dtype.kind, theirs.dtype.kind):
        return ours == theirs
    a, b = ours.astype(float), theirs.astype(float)
    with np.errstate(all="ignore"):
        step, gap = smallest_step(ours) if step is None else step, np.abs(a - b)
        # Whole numbers are counts or identifiers, which no one rounds.
        near = (gap <= np.minimum(_OF_SIZE * np.abs(a), _OF_STEP * step)) & (a % 1 + b % 1 > 0)
        single = (a == b.astype(np.float32)) | (b == a.astype(np.float32))
    return (a == b) | near | single & (4 * gap < step) | np.isnan(a) & np.isnan(b)


def are_same(ours: Array, theirs: Array) -> bool:
    """Whether two modes have the same labels in the same order."""
    return len(ours) == len(theirs) and bool(same_labels(ours, theirs).all())


def positions_of(wanted: Array, labels: Array) -> Array:
    """Where each wanted label is among a mode's labels; −1 where it is not."""
    if not are_numbers(wanted, labels):
        places = dict(zip(_as_texts(labels)[::-1].tolist(), range(len(labels))[::-1], strict=True))
        return np.array([places.get(text, -1) for text in _as_texts(wanted).tolist()], np.intp)
    order = np.argsort(labels, kind="stable")
    after = np.searchsorted(labels[order], wanted)
    below, above = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]
    step = smallest_step(labels)
    return np.select(
        [same_labels(labels[at], wanted, step) for at in (above, below)], [above, below], -1
    )
