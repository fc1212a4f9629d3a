"""The common axis of several samples, and the place in it of each sample's indices."""

import collections
from typing import NamedTuple

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.axes import are_numbers, are_same, same_labels, smallest_step
from mpiparo.errors import InputError
from mpiparo.formats.readers.dates import as_datetimes
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.samples import Sample
from mpiparo.model import Axis

_BY_POSITION = Offer("by-position", "stacked whatever their labels")
PARTS = Offer("parts", "with the files as parts of one table")
# Labels within this share of the smallest step within a sample are suspiciously near.
_NEAR = 0.25


class Aligned(NamedTuple):
    axis: Axis
    size: int
    places: list[Array]
    warnings: tuple[str, ...] = ()


def aligned(samples: list[Sample], mode: int, by_position: bool) -> Aligned:
    """Match the samples' indices in one of their modes."""
    names = {sample.axes[mode].name for sample in samples} - {None}
    name, calendar = names.pop() if len(names) == 1 else None, samples[0].axes[mode].calendar
    labels = [sample.axes[mode].values for sample in samples]
    given = [each for each in labels if each is not None]
    sizes = [sample.values.shape[mode] for sample in samples]
    alike = len(given) in (0, len(labels)) and all(are_same(given[0], each) for each in given)
    if by_position or (alike and len(set(sizes)) == 1):
        values = labels[sizes.index(max(sizes))]
        return Aligned(
            Axis(name, values, calendar), max(sizes), [np.arange(size) for size in sizes]
        )
    if len(given) < len(labels):
        raise _unlabelled(samples, mode)
    values, places, warnings = _union(given)
    _check_places(samples, mode, places, len(values))
    return Aligned(Axis(name, values, calendar), len(values), places, warnings)


def _unlabelled(samples: list[Sample], mode: int) -> InputError:
    bare = next(sample for sample in samples if sample.axes[mode].values is None)
    if labelled := next((s for s in samples if s.axes[mode].values is not None), None):
        return Doubt(
            f"{labelled.name} has labels along mode {mode} and {bare.name} has none, so they "
            "cannot be aligned.",
            [_BY_POSITION],
            "Or label every sample.",
        )
    other = next(s for s in samples if s.values.shape[mode] != bare.values.shape[mode])
    return Doubt(
        f"{bare.name} is {format_shape(bare.values.shape)} and {other.name} is "
        f"{format_shape(other.values.shape)}, with no labels to align them by.",
        [Offer("by-position", "as if the smaller only ended sooner")],
        "Or label the rows and columns.",
    )


def _union(labels: list[Array]) -> tuple[Array, list[Array], tuple[str, ...]]:
    """Numbers and dates in order, and other labels as they first appear."""
    warnings: tuple[str, ...] = ()
    if are_numbers(*labels):
        values, ranks, warnings = _merged_numbers(labels)
    else:
        texts = np.concatenate([_as_texts(each) for each in labels])
        values, first, ranks = np.unique(texts, return_index=True, return_inverse=True)
        if as_datetimes(values) is None:
            order = np.argsort(first)
            values, ranks = values[order], np.argsort(order)[ranks]
    return values, np.split(ranks, np.cumsum([len(each) for each in labels[:-1]])), warnings


def _as_texts(labels: Array) -> Array:
    whole = labels.dtype.kind == "f" and (labels == np.floor(labels)).all()
    return np.array([f"{label:.0f}" for label in labels]) if whole else labels.astype(str)


def _merged_numbers(labels: list[Array]) -> tuple[Array, Array, tuple[str, ...]]:
    values, ranks = np.unique(np.concatenate(labels), return_inverse=True)
    step = min(map(smallest_step, labels))
    gaps, warnings = np.diff(values.astype(float)), tuple[str, ...]()
    if values.dtype.kind == "f" and np.isfinite(step):
        apart = ~same_labels(values[1:], values[:-1], step)
        if (near := np.flatnonzero(apart & (gaps < _NEAR * step))).size:
            warnings = (
                f"the samples have labels as close as {values[near[0]]} and {values[near[0] + 1]}, "
                "which were kept apart. --read-as by-position stacks them whatever their labels.",
            )
        values, ranks = values[np.r_[True, apart]], np.r_[0, np.cumsum(apart)][ranks]
    if all(len(each) > 1 and (each[1:] < each[:-1]).all() for each in labels):
        return values[::-1].copy(), len(values) - 1 - ranks, warnings
    return values, ranks, warnings


def _check_places(samples: list[Sample], mode: int, places: list[Array], size: int) -> None:
    holders = np.bincount(np.concatenate(places), minlength=size)
    # The one that shares least is the one to name.
    for sample, own in sorted(zip(samples, places, strict=True), key=lambda pair: len(pair[1])):
        labels = np.asarray(sample.axes[mode].values)
        if len(np.unique(own)) < len(own):
            twice = labels[np.bincount(own)[own].argmax()]
            raise Doubt(
                f"{sample.name} has the label {twice} more than once along mode {mode}, so it "
                "cannot be aligned with the other samples.",
                [_BY_POSITION],
            )
        if holders[own].max() == 1:
            other = samples[sample is samples[0]]
            raise Doubt(
                f"{sample.name} ({sample.axes[mode].summary}) has no label along mode {mode} in "
                f"common with other samples, such as {other.name} ({other.axes[mode].summary}).",
                [PARTS, _BY_POSITION],
                "Or leave it out, or bring all to one grid.",
            )


def oriented(samples: list[Sample]) -> list[Sample]:
    """The samples with their modes in one order, as far as the modes' names tell."""
    names = [axis.name for axis in samples[0].axes]
    named = None not in names and len(set(names)) == len(names)
    turned = []
    for sample in samples:
        own = [axis.name for axis in sample.axes]
        if named and own != names and collections.Counter(own) == collections.Counter(names):
            order = [own.index(name) for name in names]
            axes = tuple(sample.axes[mode] for mode in order)
            sample = sample._replace(values=sample.values.transpose(order), axes=axes)
        elif not (named and own == names):
            _refuse_transposed(samples[0], sample)
        turned.append(sample)
    return turned


def _refuse_transposed(first: Sample, sample: Sample) -> None:
    ours, theirs = first.axes, sample.axes
    if len(ours) != 2:
        return
    crossed = any(a.name and a.name == b.name for a, b in zip(ours, theirs[::-1], strict=True))
    if (crossed and ours[0].name != ours[1].name) or shared(ours, theirs[::-1]) > shared(
        ours, theirs
    ):
        raise Doubt(
            f"{sample.name} seems to be transposed: its rows are labelled like the columns of "
            f"{first.name}, or the reverse.",
            [_BY_POSITION],
            "Or save all samples the same way round.",
        )


def shared(ours: tuple[Axis, ...], theirs: tuple[Axis, ...]) -> int:
    """How many entries two samples have in common by their labels."""
    count = 1
    for own, other in zip(ours, theirs, strict=True):
        if own.values is None or other.values is None:
            return 0
        count *= len(set(own.values.tolist()) & set(other.values.tolist()))
    return count
