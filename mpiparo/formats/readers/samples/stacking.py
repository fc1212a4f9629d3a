"""The tensor that some samples make."""

import collections
import math
import re

import numpy as np

from mpiparo.arrays import Array, Box, format_shape, whole
from mpiparo.axes import as_labels
from mpiparo.errors import some
from mpiparo.formats.readers.axes import informative
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.readers.samples import Sample
from mpiparo.formats.readers.samples.alignment import PARTS, aligned, oriented
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_MOST_REMARKS = 6


def stacked(samples: list[Sample], request: Request, notes: tuple[str, ...] = ()) -> Source:
    """The samples along mode 0, aligned by their labels. What a sample lacks is missing."""
    _check_orders(samples)
    by_position = "by-position" in request.hints.read_as
    samples = samples if by_position else oriented(samples)
    if request.hints.ragged:
        return _ragged(samples, request, notes)
    modes = [aligned(samples, mode, by_position) for mode in range(samples[0].values.ndim)]
    shape = (len(samples), *(mode.size for mode in modes))
    request.check(Entry(shape, np.dtype(float)))
    request.check_fits(shape, advice="Convert fewer samples at a time, or cut them down.")
    array = np.full(shape, np.nan)
    for index, sample in enumerate(samples):
        array[index][np.ix_(*(mode.places[index] for mode in modes))] = sample.values
    is_tabular = all(sample.source.tabular for sample in samples)
    is_open = is_tabular and len(samples) > 1 and not request.hints.read_as
    if is_open and (~np.isnan(array)).sum(axis=0).max() == 1 and array[0].size > len(samples):
        cause = f"no two of the tables in {request.name} have an entry in common."
        raise Doubt(cause, [PARTS, Offer("samples", "with each as a sample")])
    labelled = not by_position and any(mode.axis.values is not None for mode in modes)
    how = "aligned by their labels" if labelled else "by position"
    summary = f"Stacked {len(samples)} samples along mode 0, {how}."
    lacking, emptiness = _lacking(samples, shape)
    warnings = (*_remarks(samples, "warnings"), *(w for mode in modes for w in mode.warnings))
    return array_source(
        array,
        "one sample a slice",
        axes=informative([_sample_axis(samples, request), *(mode.axis for mode in modes)]),
        notes=(*notes, summary, *lacking, *_remarks(samples, "notes")),
        warnings=warnings + emptiness,
        tabular=is_tabular,
        stacked=True,
    )


def _ragged(samples: list[Sample], request: Request, notes: tuple[str, ...]) -> Source:
    sizes = np.max([sample.values.shape for sample in samples], axis=0).tolist()
    names = ({sample.axes[mode].name for sample in samples} - {None} for mode in range(len(sizes)))
    axes = [Axis(own.pop() if len(own) == 1 else None) for own in names]

    def read(box: Box) -> Array:
        padded = np.full((len(some := samples[box[0]]), *sizes), np.nan)
        for out, sample in zip(padded, some, strict=True):
            out[whole(sample.values.shape)] = sample.values
        return padded[:, *box[1:]]

    return Source(
        shape=(len(samples), *sizes),
        read=read,
        format="one sample a slice",
        dtype="float64",
        axes=(_sample_axis(samples, request), *axes),
        notes=(*notes, *_remarks(samples, "notes", r"\d+x\d+|lines \d+ to \d+")),
        warnings=tuple(_remarks(samples, "warnings")),
        tabular=all(sample.source.tabular for sample in samples),
        stacked=True,
        samples=tuple((sample.name, sample.in_memory()) for sample in samples),
    )


def _check_orders(samples: list[Sample]) -> None:
    first = samples[0]
    for sample in samples:
        if sample.values.ndim != first.values.ndim:
            raise Doubt(
                f"{first.name} is {format_shape(first.values.shape)} and {sample.name} is "
                f"{format_shape(sample.values.shape)}, so they are not samples of one kind.",
                [PARTS],
                "Or leave one out; `mpiparo info` shows how each is read.",
            )


def _sample_axis(samples: list[Sample], request: Request) -> Axis:
    labels, names = [sample.label for sample in samples], request.hints.modes
    own = names[0] if len(names) > samples[0].values.ndim else None
    if None in labels or len(set(labels)) < len(labels):
        return Axis(own)
    are_words = all(isinstance(label, str) for label in labels)
    values = as_labels(list(map(str, labels))) if are_words else np.array(labels)
    return Axis(own or "sample", values)


def _lacking(samples: list[Sample], shape: tuple[int, ...]) -> tuple[tuple[str, ...], ...]:
    """A note on the entries that samples lack, and a warning if those are most."""
    size = math.prod(shape[1:])
    short = [sample.name for sample in samples if sample.values.size < size]
    absent = sum(size - sample.values.size for sample in samples)
    if not absent:
        return (), ()
    note = f"The {absent} entries that some samples lack are missing: in {some(short)}."
    share = absent / math.prod(shape)
    warning = (
        f"{share:.0%} of the tensor is missing, since the samples have few labels in common. "
        "Bring them to one grid."
    )
    return (note,), (warning,) * (share >= 0.5)


def _remarks(samples: list[Sample], kind: str, varying: str = "") -> list[str]:
    """The samples' own notes or warnings, each once, however they differ in what is `varying`."""
    owners, firsts = collections.defaultdict(list), dict[str, str]()
    for sample in samples:
        for remark in getattr(sample.source, kind):
            owners[firsts.setdefault(re.sub(varying, "", remark), remark)].append(sample.name)
    everyone = [] if varying else [sample.name for sample in samples]
    remarks = [
        f"{'Each sample' if names == everyone else some(names, 1)}: {remark}"
        for remark, names in owners.items()
    ]
    if (more := len(remarks) - _MOST_REMARKS) > 1:
        return [
            *remarks[:_MOST_REMARKS],
            f"`mpiparo info` on single samples shows {more} more {kind}.",
        ]
    return remarks
