"""Other data, brought into the order of a model's modes and rows. Not collective."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.axes import are_same, as_labels, plain_labels, positions_of
from mpiparo.data.arrangement import Arrangement
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError, some
from mpiparo.formats.source import Source
from mpiparo.model import Axis
from mpiparo.naming import mode_title

# In place of a row: for a slice that the model's fit excluded, and for a label that it never saw.
EXCLUDED, UNKNOWN = -1, -2
_MOST_NAMED = 4


@dataclass(eq=False)
class Alignment:
    """`rows` has the model's row for each index, in the modes where those differ."""

    arrangement: Arrangement
    rows: dict[int, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def aligned(source: Source, model: Frame, samples: int | None, among_zeros: bool) -> Alignment:
    """For data like the model's own; or for new `samples` along a mode, perhaps one without it.

    New samples keep their slices as they come, and get those that they lack only `among_zeros`.
    """
    order, own = len(model.shape), Frame(source.shape, source.axes)
    inputs: list[int | None] = list(range(len(own.shape)))
    if samples is not None and len(inputs) == order - 1:
        inputs.insert(samples, None)
    if len(inputs) != order:
        raise InputError(
            f"the new data is {format_shape(own.shape)}, but the model is for "
            f"{format_shape(model.shape)}. Give data with the model's modes."
        )
    theirs = [Axis() if n is None else own.axis(n) for n in inputs]
    places = np.argsort(matched_modes(model, theirs)).tolist()
    modes, axes = [inputs[k] for k in places], [theirs[k] for k in places]
    picks: dict[int, Array] = {}
    found = Alignment(Arrangement(own.shape, modes, picks, ()))
    for mode, n in enumerate(modes):
        if mode == samples:
            continue
        size, count = model.shape[mode], 1 if n is None else own.shape[n]
        try:
            rows = rows_of(model, mode, axes[mode].values, count, source.format == "FROSTT")
        except InputError as refusal:
            if samples is not None:
                raise
            raise InputError(
                f"the model has shape {format_shape(model.shape)}, but the tensor is "
                f"{format_shape(own.shape)}: {refusal}"
            ) from None
        rows = _without_strangers(found, model, mode, axes[mode], rows, samples is None)
        kept, title = np.flatnonzero(rows >= 0), mode_title(mode, model.axes)
        lacking = np.setdiff1d(np.arange(size), rows)
        if len(kept) < count:
            found.notes.append(f"Left out what the model excludes of {title}.")
        if len(lacking) and not among_zeros:
            found.notes.append(f"The new data lacks {len(lacking)} of the labels of {title}.")
        if len(np.unique(rows[kept])) < len(kept) and (samples is None or among_zeros):
            raise InputError(f"the new data repeats labels of {title}. Give each label once.")
        if samples is None or among_zeros or not len(kept):
            chosen = np.full(size, -1)
            chosen[rows[kept]] = kept
            axes[mode] = model.axis(mode) if model.axes else axes[mode]
        else:
            chosen, found.rows[mode] = kept, rows[kept]
            axes[mode] = Axis(axes[mode].name)
        if len(chosen) != count or (chosen != np.arange(count)).any():
            picks[mode] = chosen
    named = any(axis.name or axis.values is not None for axis in axes)
    found.arrangement = Arrangement(own.shape, modes, picks, tuple(axes) if named else ())
    return found


def _without_strangers(
    found: Alignment, model: Frame, mode: int, axis: Axis, rows: Array, by_position: bool
) -> Array:
    if not (rows == UNKNOWN).any() or axis.values is None:
        return rows
    strangers = some(plain_labels(axis.values)[rows == UNKNOWN].tolist(), _MOST_NAMED)
    fact = (
        f"the model has no {strangers} in {mode_title(mode, model.axes)}, whose labels run from "
        f"{Axis(None, model.axis(mode).values).summary}."
    )
    if by_position and len(rows) == model.shape[mode]:
        found.warnings.append(f"{fact} Its slices were paired with the data's by position.")
        return np.arange(len(rows))
    raise InputError(f"{fact} Leave those out with --exclude, or bring the data to that axis.")


def matched_modes(model: Frame, theirs: Sequence[Axis]) -> list[int]:
    """The model's mode for each of some data's: by name where both have it, and else in order."""
    names = [model.axis(mode).name for mode in range(len(model.shape))]
    both = names + [axis.name for axis in theirs]
    named = [
        names.index(axis.name)
        if axis.name and names.count(axis.name) == 1 and both.count(axis.name) == 2
        else None
        for axis in theirs
    ]
    rest = (mode for mode in range(len(names)) if mode not in named)
    return [next(rest) if mode is None else mode for mode in named]


def rows_of(
    model: Frame, mode: int, theirs: Array | None, count: int, may_end_early: bool = False
) -> Array:
    """The model's row for each of `count` indices, which may have labels.

    Bare coordinates `may_end_early`, since their largest one is all that tells their count.
    """
    size, kept, ours = model.shape[mode], model.kept(mode), model.axis(mode).values
    former = np.full(model.full_size(mode), EXCLUDED)
    former[kept] = np.arange(size)
    if ours is not None and theirs is not None:
        if are_same(ours, theirs):
            return np.arange(size)
        if count == len(former) and are_same(ours, theirs[kept]):
            return former
        rows = rows_by_label(model, mode, theirs)
        if UNKNOWN not in rows or not _only_numbered(model, mode):
            return rows
    if count == len(former) or (may_end_early and count < len(former)):
        return former[:count]
    if count != size:
        raise InputError(
            f"{mode_title(mode, model.axes)} has {count} indices in the new data, but {size} in "
            "the model, and no labels to match them by. Give all of them, with NaN for those not "
            "measured."
        )
    return np.arange(size)


def rows_by_label(model: Frame, mode: int, wanted: Array) -> Array:
    """For a mode that has labels."""
    ours, gone = model.axis(mode).values, model.excluded_labels.get(mode)
    assert ours is not None
    if len(np.unique(ours)) < len(ours):
        raise InputError(
            f"the labels of {mode_title(mode, model.axes)} repeat. Give them in the model's own "
            "order, or give positions."
        )
    rows = positions_of(wanted, ours)
    rows[rows < 0] = UNKNOWN
    if gone := model.excluded.get(mode) if _only_numbered(model, mode) else gone:
        labels = as_labels(gone) if isinstance(gone[0], str) else np.array(gone)
        rows[(rows < 0) & (positions_of(wanted, labels) >= 0)] = EXCLUDED
    return rows


def _only_numbered(model: Frame, mode: int) -> bool:
    """Whether a mode's labels are just the former positions that exclusion left it."""
    ours = model.axis(mode).values
    is_cut = mode in model.excluded and mode not in model.excluded_labels
    return is_cut and ours is not None and are_same(ours, model.kept(mode))
