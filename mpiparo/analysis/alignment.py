"""A model's modes and rows, brought into the order of new data. Not collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.axes import are_same, plain_labels, positions_of
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.data.selection import Positions
from mpiparo.errors import InputError, some
from mpiparo.model import Axis, Model

_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class Alignment:
    """For each mode of the data, the model's mode and its rows. `samples` is the data's mode.

    `surplus` has the data's slices that were excluded from the model; their rows are placeholders.
    """

    modes: list[int]
    rows: list[Array]
    samples: int
    surplus: Positions
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, model: Model, mode: int, shape: Shape, axes: Sequence[Axis], excluded: Positions
    ) -> "Alignment":
        if len(shape) != len(model.shape):
            raise InputError(
                f"the new data is {format_shape(shape)}, but the model is for "
                f"{format_shape(model.shape)}. Give samples with the model's other modes."
            )
        theirs, sizes = list(axes or [Axis()] * len(shape)), list(shape)
        surplus = {
            n: excluded[own]
            for n, own in enumerate(
                _matched_modes(list(model.axes or [Axis()] * len(shape)), theirs)
            )
            if own != mode and own in excluded and shape[n] == model.shape[own] + len(excluded[own])
        }
        for n, places in surplus.items():
            sizes[n] -= len(places)
            if (values := theirs[n].values) is not None:
                theirs[n] = Axis(theirs[n].name, np.delete(values, places))
        modes, rows = matched(model, tuple(sizes), theirs, mode)
        notes = [
            f"The new data lacks {lacking} of the labels of {_name(model, own)}."
            for own, kept in zip(modes, rows, strict=True)
            if own != mode and (lacking := model.shape[own] - len(np.unique(kept)))
        ]
        for n, places in surplus.items():
            rows[n] = np.insert(rows[n], np.subtract(places, range(len(places))), rows[n][0])
            notes.append(f"Left out what the model excludes of {_name(model, modes[n])}.")
        return cls(modes, rows, modes.index(mode), surplus, tuple(notes))

    def factors(self, model: Model) -> list[Array]:
        """Those of the samples' mode are placeholders."""
        return [model.factors[own][rows] for own, rows in zip(self.modes, self.rows, strict=True)]

    def steps(self, preprocessing: Preprocessing) -> tuple[list[int], list[int], Preprocessing]:
        """The modes to centre and to scale, and what of that is the same for all samples."""
        mode, offsets = self.modes[self.samples], {}
        if mode in preprocessing.offsets:
            offsets[self.samples] = preprocessing.offsets[mode].transpose(self.modes)[
                np.ix_(*(r[:1] if n == self.samples else r for n, r in enumerate(self.rows)))
            ]
        place = self.modes.index
        scales = {
            place(n): s[self.rows[place(n)]] for n, s in preprocessing.scales.items() if n != mode
        }
        center, scale = (
            list(map(place, steps)) for steps in (preprocessing.offsets, preprocessing.scales)
        )
        return center, scale, Preprocessing(offsets, scales)


def matched(
    model: Model, shape: Shape, axes: Sequence[Axis], skipped: int = -1
) -> tuple[list[int], list[Array]]:
    """For each mode of some data, the model's mode and its rows; zeros for the `skipped` mode."""
    ours, theirs = (list(found or [Axis()] * len(shape)) for found in (model.axes, axes))
    modes, rows = _matched_modes(ours, theirs), []
    for own, size, axis in zip(modes, shape, theirs, strict=True):
        labels = ours[own].values, model.shape[own], axis.values, size
        rows.append(
            np.zeros(size, int) if own == skipped else _matched_rows(_name(model, own), *labels)
        )
    return modes, rows


def _name(model: Model, mode: int) -> str:
    name = model.axes[mode].name if model.axes else None
    return f"mode {mode}" + (f" ({name})" if name else "")


def _matched_modes(ours: list[Axis], theirs: list[Axis]) -> list[int]:
    """By name where both have it, and the rest in their order."""
    names = [axis.name for axis in ours]
    both = names + [axis.name for axis in theirs]
    named = [
        names.index(axis.name)
        if axis.name and names.count(axis.name) == 1 and both.count(axis.name) == 2
        else None
        for axis in theirs
    ]
    rest = (mode for mode in range(len(ours)) if mode not in named)
    return [next(rest) if mode is None else mode for mode in named]


def _matched_rows(
    name: str, ours: Array | None, size: int, theirs: Array | None, count: int
) -> Array:
    if ours is None or theirs is None:
        if count != size:
            raise InputError(
                f"{name} has {count} indices in the new data, but {size} in the model, and no "
                "labels to match them by. Give all of them, with NaN for those not measured."
            )
        return np.arange(size)
    ours, theirs = plain_labels(ours), plain_labels(theirs)
    if are_same(ours, theirs):
        return np.arange(size)
    rows = positions_of(theirs, ours)
    if strangers := theirs[rows < 0].tolist():
        raise InputError(
            f"the model has no {some(strangers, _MOST_NAMED)} in {name}, whose labels run from "
            f"{ours[0]} to {ours[-1]}. Leave those out of the new data, or bring it to the model's "
            "axis."
        )
    if len(np.unique(ours)) < len(ours):
        raise InputError(f"the labels of {name} repeat. Give them in the model's own order.")
    return rows
