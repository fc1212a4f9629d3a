"""Reading an input as one matrix for each sample. Not collective."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mpiparo.arrays import Array, format_shape, whole
from mpiparo.axes import are_same, positions_of
from mpiparo.data.frame import Frame
from mpiparo.data.options import DataOptions
from mpiparo.data.selection import without
from mpiparo.errors import InputError, log, some
from mpiparo.formats.readers import name_of, open_tensor
from mpiparo.formats.readers.request import Request
from mpiparo.formats.source import UNLISTED, Source
from mpiparo.model import Axis
from mpiparo.parallel.resources import largest_whole_read, memory_limit

_ADVICE = "PARAFAC2 needs the slices in memory. Give fewer samples or columns."


class Slice(NamedTuple):
    """`name` is for messages. Gaps are NaN."""

    name: str
    values: Array
    rows: Axis

    @property
    def used(self) -> Array:
        """The rows that have readings."""
        return np.asarray(~np.isnan(self.values).all(axis=1))


@dataclass(frozen=True, eq=False)
class Slices:
    """The `frame` is in the input's order. `modes` are its samples, rows and columns."""

    slices: list[Slice]
    frame: Frame
    modes: tuple[int, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def read(cls, options: DataOptions, shifting: Any, samples: Any, new: bool = False) -> Self:
        """`new` samples come with a model's numbers for the modes, and may be a single matrix."""
        name, limit = name_of(options.tensor), largest_whole_read(memory_limit().size)
        hints = dataclasses.replace(options.hints, ragged=True)
        with open_tensor(
            options.tensor, dataset=options.dataset, hints=hints, memory_limit=limit
        ) as source:
            source = _as_stack(source, name) if new and len(source.shape) == 2 else source
            if new and source.samples:
                # Matrices have the model's other two modes, in their order.
                shifting, samples = 1 + (2 * shifting > 3 - samples), 0
            modes = _modes(source, name, shifting, samples)
            slices, axes = _slices_of(source, modes, Request(name, memory_limit=limit, hints=hints))
        frame = without(options.exclude, Frame(source.shape, axes), True)[1]
        reading = {"dataset": options.dataset, "missing_value": options.missing_value}
        reading = hints.described() | {k: v for k, v in reading.items() if v is not None}
        frame = dataclasses.replace(frame, reading=reading)
        found = cls(slices, frame, modes, source.notes, source.warnings)._cut(options.missing_value)
        lengths = [len(own.values) for own in found.slices]
        log.info("Reading %s: %s.", name, describe(lengths, found.axes, frame.shape[modes[2]]))
        for note in source.notes:
            log.info("  %s", note)
        return found

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Those of the samples, of the rows (by name only) and of the columns."""
        samples, rows, columns = map(self.frame.axis, self.modes)
        return samples, Axis(rows.name), columns

    @property
    def norm(self) -> float:
        peak = max(float(np.nanmax(np.abs(own.values))) for own in self.slices) or 1.0
        return peak * math.sqrt(sum(np.nansum((own.values / peak) ** 2) for own in self.slices))

    def check(self, rank: int) -> None:
        """Refuse slices that a model of this rank does not suit."""
        for own in self.slices:
            if np.isinf(own.values).any():
                raise InputError(f"{own.name} has an infinite value. Correct it, or make it NaN.")
            if not (rows := int(own.used.sum())):
                raise InputError(f"{own.name} is empty. Leave it out, as with --exclude.")
            if rows < rank:
                raise InputError(
                    f"{own.name} has {rows} row{'s' * (rows > 1)} with readings, fewer than the "
                    f"rank, {rank}. Leave it out, as with --exclude, or lower the rank."
                )
        if (columns := self.slices[0].values.shape[1]) < rank:
            raise InputError(
                f"the slices have {columns} columns, fewer than the rank, {rank}. Lower the rank."
            )
        if not 0 < self.norm < math.inf:
            raise InputError("the slices are all zero, or too large to square. Check the data.")

    def checksum(self) -> str:
        digest = hashlib.sha256()
        for own in self.slices:
            plain = np.where(np.isnan(own.values), np.nan, own.values).astype("<f8")
            digest.update(f"{plain.shape}".encode() + plain.tobytes())
        return digest.hexdigest()[:16]

    def like(self, model: Frame) -> Self:
        """With the columns of a model, in its order."""
        columns, count, (name, values, _) = model.axis(2), model.shape[2], self.slices[0]
        places = _places(self.axes[2], values.shape[1], columns, count)
        if self.axes[2].values is None and values.shape[1] == model.full_size(2):
            places = model.kept(2)
        if places is None:
            raise InputError(
                f"{name} does not have the model's {count} columns ({columns.summary}). Give "
                "samples with the same columns."
            )
        slices = [own._replace(values=own.values[:, places]) for own in self.slices]
        return dataclasses.replace(self, slices=slices)

    def _cut(self, marker: float | None) -> Self:
        samples, rows, columns = (self.frame.kept(mode) for mode in self.modes)
        slices = []
        for name, values, axis in (self.slices[k] for k in samples):
            if self.frame.excluded.keys() - {self.modes[0]}:
                kept = _kept_rows(axis, len(values), self.frame, self.modes[1], rows)
                labels = kept if axis.values is None else axis.values[kept]
                values, axis = values[kept][:, columns], dataclasses.replace(axis, values=labels)
            values = values if marker is None else np.where(values == marker, np.nan, values)
            slices.append(Slice(name, values, axis))
        return dataclasses.replace(self, slices=slices)


def describe(lengths: Sequence[int], axes: Sequence[Axis], columns: int) -> str:
    ends = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    samples, rows, across = (f" ({axis.name})" * bool(axis.name) for axis in axes)
    count = f"{len(lengths)} slice{'s' * (len(lengths) > 1)}{samples}"
    return f"{count} of {ends} rows{rows} and {columns} columns{across}"


def _kept_rows(axis: Axis, size: int, frame: Frame, mode: int, kept: Array) -> Array:
    """By label if the samples share an axis, and otherwise by position in each."""
    if mode in frame.excluded_labels and axis.values is not None:
        return np.flatnonzero(positions_of(axis.values, np.asarray(frame.axis(mode).values)) >= 0)
    return kept[kept < size]


def _as_stack(source: Source, name: str) -> Source:
    axes = (Axis(), *source.axes) if source.axes else ()
    return dataclasses.replace(
        source, shape=(1, *source.shape), axes=axes, samples=((name, source),)
    )


def _modes(source: Source, name: str, shifting: object, samples: object) -> tuple[int, ...]:
    if len(source.shape) != 3:
        raise InputError(
            f"{name} is {format_shape(source.shape)}, and PARAFAC2 needs 3 modes. Give one matrix "
            "for each sample, or a tensor or a table of samples, rows and columns."
        )
    frame = Frame(source.shape, source.axes)
    rows = frame.number("--shifting", shifting)
    first = int(rows == 0) if samples is None else frame.number("--mode", samples)
    if first == rows or (source.samples and first):
        raise InputError(
            f"the samples of {name} {'lie along mode 0' if source.samples else 'cannot shift'}. "
            "Give another mode as --shifting or as --mode."
        )
    return first, rows, 3 - first - rows


def _slices_of(
    source: Source, modes: tuple[int, ...], room: Request
) -> tuple[list[Slice], tuple[Axis, ...]]:
    """And the input's axes."""
    axes = list(source.axes or (Axis(),) * 3)
    if source.samples:
        slices, axes[modes[2]] = _from_samples(source, modes, "by-position" in room.hints.read_as)
        return slices, tuple(axes)
    labels, rows = axes[modes[0]].values, axes[modes[1]]
    names = [
        f"slice {k}" + ("" if labels is None else f" ({labels[k]})")
        for k in range(source.shape[modes[0]])
    ]
    if source.listing:
        return _from_entries(source, modes, names, rows, room), tuple(axes)
    room.check_fits(source.shape, advice=_ADVICE)
    values = np.asarray(source.read(whole(source.shape)), float).transpose(modes)
    slices = [Slice(name, own, rows) for name, own in zip(names, values, strict=True)]
    return list(map(_as_listed, slices)) if source.tabular else slices, tuple(axes)


def _as_listed(own: Slice) -> Slice:
    """Without the rows that a table has only for other samples."""
    used, labels = own.used, own.rows.values
    rows = dataclasses.replace(
        own.rows, values=np.flatnonzero(used) if labels is None else labels[used]
    )
    return Slice(own.name, own.values[used], rows)


def _from_samples(
    source: Source, modes: tuple[int, ...], by_position: bool
) -> tuple[list[Slice], Axis]:
    """And their columns, which may come in another order."""
    order, slices, first = [mode - 1 for mode in modes[1:]], list[Slice](), Axis()
    for name, own in source.samples:
        values = np.asarray(own.read(whole(own.shape)), float).transpose(order)
        rows, columns = (own.axes[mode] if own.axes else Axis() for mode in order)
        first, count = (first, slices[0].values.shape[1]) if slices else (columns, values.shape[1])
        places = _places(Axis() if by_position else columns, values.shape[1], first, count)
        is_mixed = (columns.values is None) != (first.values is None) and not by_position
        if places is None or count != values.shape[1] or is_mixed:
            raise _other_columns(name, columns, values.shape[1], slices[0], first)
        slices.append(Slice(name, values[:, places], rows))
    return slices, first


def _places(ours: Axis, size: int, wanted: Axis, count: int) -> Array | slice | None:
    """Where some columns are among ours; None if they are not all there."""
    if ours.values is None or wanted.values is None or are_same(ours.values, wanted.values):
        return slice(None) if size == count else None
    places = positions_of(wanted.values, ours.values)
    return places if places.min() >= 0 and len(np.unique(places)) == count else None


def _other_columns(name: str, ours: Axis, size: int, first: Slice, theirs: Axis) -> InputError:
    cause = f"{name} has {size} columns, and {first.name} has {first.values.shape[1]}"
    if size == first.values.shape[1]:
        if ours.values is None or theirs.values is None:
            return InputError(
                f"only one of {name} and {first.name} has labels for its columns, so they cannot "
                "be matched. Label both, or give --read-as by-position."
            )
        lacking = theirs.values[positions_of(theirs.values, ours.values) < 0]
        cause = f"{name} does not have the columns of {first.name}: {some(list(lacking))}"
    return InputError(
        f"{cause}. Give all slices the same columns, with NaN where one lacks some; or, if it is "
        "the columns that shift, give their mode as --shifting."
    )


def _from_entries(
    source: Source, modes: tuple[int, ...], names: list[str], axis: Axis, room: Request
) -> list[Slice]:
    """Each slice has the rows in which it lists something."""
    listing, sizes = source.listing, [source.shape[mode] for mode in modes]
    assert listing is not None
    indices, values = listing.read(slice(0, listing.count))
    samples, rows, columns = (indices[mode].astype(np.int64) for mode in modes)
    pairs, places = np.unique(samples * sizes[1] + rows, return_inverse=True)
    room.check_fits((len(pairs), sizes[2]), advice=_ADVICE)
    stack = np.full((len(pairs), sizes[2]), UNLISTED[listing.absent])
    stack[places, columns] = values
    ends = np.searchsorted(pairs // sizes[1], np.arange(1, sizes[0]))
    labels = pairs % sizes[1] if axis.values is None else axis.values[pairs % sizes[1]]
    parts = zip(names, np.split(stack, ends), np.split(labels, ends), strict=True)
    return [Slice(name, own, dataclasses.replace(axis, values=at)) for name, own, at in parts]
