"""A given model as a start, for data that may be cut, ordered or preprocessed otherwise."""

import contextlib
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.data.alignment import UNKNOWN, matched_modes, rows_of
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError
from mpiparo.model import Model


@dataclass(frozen=True, eq=False)
class GivenStart:
    """`frame` is that of the model's own data. Only a result tells the units of that."""

    model: Model
    frame: Frame
    has_units: bool

    def rows(self, data: Frame) -> list[tuple[int, Array]]:
        """For each of the data's modes, the model's and its rows; negative where it has none."""
        if len(data.shape) != len(self.frame.shape):
            raise self._misfit(data)
        modes = matched_modes(self.frame, list(map(data.axis, range(len(data.shape)))))
        return [(own, self._rows(own, data, mode)) for mode, own in enumerate(modes)]

    def _rows(self, own: int, data: Frame, mode: int) -> Array:
        size, count = self.frame.shape[own], data.shape[mode]
        with contextlib.suppress(InputError):
            rows = rows_of(self.frame, own, data.axis(mode).values, count)
            if UNKNOWN not in rows or (count != size and 2 * (rows >= 0).sum() > count):
                return rows
        if size not in (count, data.full_size(mode)):
            raise self._misfit(data)
        return np.arange(count) if size == count else data.kept(mode)

    def _misfit(self, data: Frame) -> InputError:
        return InputError(
            f"the start is a model of shape {format_shape(self.frame.shape)}, but the tensor is "
            f"{format_shape(data.shape)}. Give factors with one row for each index of their mode."
        )

    def candidates(self, data: Frame) -> list[Model]:
        """The model for the preprocessed data. If its units are in doubt, it is first taken to be
        preprocessed already, and then to be in the data's own."""
        theirs, ours, as_given, converted = self.frame.preprocessing, data.preprocessing, [], []
        for mode, (own, rows) in enumerate(self.rows(data)):
            factor = self.model.factors[own]
            as_given.append(_taken(factor, rows))
            scales = theirs.scales.get(own, np.ones(len(factor)))
            is_alike = (own in theirs.offsets) == (mode in ours.offsets) and (
                np.array_equal(rows, np.arange(len(factor)))
                and np.array_equal(scales, ours.scales.get(mode, np.ones(len(rows))))
            )
            in_data_units = _taken(factor * scales[:, None], rows)
            converted.append(as_given[-1] if is_alike else ours.of_factor(mode, in_data_units))
        choices = [converted] if self.has_units or not ours else [as_given, converted]
        return [Model(self.model.weights, factors) for factors in choices]


def _taken(factor: Array, rows: Array) -> Array:
    """An index that the model lacks gets its mean row."""
    return np.where(rows[:, None] >= 0, factor[np.maximum(rows, 0)], factor.mean(axis=0))
