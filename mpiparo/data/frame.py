"""All that a result remembers of its data, so that other data can be treated alike."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.model import Axis
from mpiparo.naming import mode_number, mode_numbers

# For some modes, positions in ascending order.
Positions: TypeAlias = dict[int, list[int]]
# What a release stored of its reading, among its other options.
_OLDER_READING = ("modes", "read_as", "absent", "duplicates")


@dataclass(frozen=True, eq=False)
class Frame:
    """The modes of a tensor or of its model, and how they came from the input.

    Attributes
    ----------
    excluded, excluded_labels
        The slices of the input that are not among these, and their labels where it had some.
    reading
        The keywords that would read such an input again, and the names of a table's
        `values_column` and `weights_column`.
    shared
        The `mask` and the `weights`, if they are the same along some modes, whose sizes are 1.
    """

    shape: Shape
    axes: tuple[Axis, ...] = ()
    _: dataclasses.KW_ONLY
    excluded: Positions = field(default_factory=dict)
    excluded_labels: Mapping[int, list[Any]] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict)
    shared: Mapping[str, Array] = field(default_factory=dict)
    preprocessing: Preprocessing = field(default_factory=Preprocessing)

    def described(self) -> dict[str, Any]:
        """What can be plain data, for a result's options."""
        found = {
            "exclude": {str(mode): own for mode, own in self.excluded.items()},
            "excluded_labels": {str(mode): own for mode, own in self.excluded_labels.items()},
            "reading": dict(self.reading),
            "center": list(self.preprocessing.offsets),
            "scale": list(self.preprocessing.scales),
        }
        return {name: value for name, value in found.items() if value}

    def with_described(self, options: Mapping[str, Any]) -> Self:
        """The inverse of `described`."""
        places, labels = (
            {int(mode): own for mode, own in options.get(name, {}).items()}
            for name in ("exclude", "excluded_labels")
        )
        reading = options.get("reading", {k: options[k] for k in _OLDER_READING if k in options})
        return dataclasses.replace(self, excluded=places, excluded_labels=labels, reading=reading)

    def axis(self, mode: int) -> Axis:
        return self.axes[mode] if self.axes else Axis()

    def number(self, flag: str, mode: object) -> int:
        return mode_number(flag, mode, self.axes, len(self.shape))

    def numbers(self, flag: str, modes: Iterable[object]) -> list[int]:
        return mode_numbers(flag, modes, self.axes, len(self.shape))

    def full_size(self, mode: int) -> int:
        """That of the mode before any slices were excluded."""
        return self.shape[mode] + len(self.excluded.get(mode, ()))

    def kept(self, mode: int) -> Array:
        """Each index's position in the input."""
        return np.delete(np.arange(self.full_size(mode)), self.excluded.get(mode, []))

    def for_samples(self, mode: int, rows: Mapping[int, Array]) -> Self:
        """With only what holds for new samples along a mode, and at some rows of other modes."""

        def taken(array: Array) -> Array:
            for n, own in rows.items():
                array = array.take(own * (array.shape[n] > 1), axis=n)
            return array

        steps = self.preprocessing
        return dataclasses.replace(
            self,
            shared={name: taken(a) for name, a in self.shared.items() if a.shape[mode] == 1},
            preprocessing=Preprocessing(
                {n: taken(offsets) for n, offsets in steps.offsets.items() if n == mode},
                {n: s[rows.get(n, ...)] for n, s in steps.scales.items() if n != mode},
            ),
        )
