"""A whole tensor in one process's memory, with its labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape, whole
from mpiparo.data.options import DataOptions
from mpiparo.errors import DataWarning, InputError
from mpiparo.formats.readers import name_of, open_tensor
from mpiparo.formats.readers.dates import as_datetimes
from mpiparo.formats.readers.request import Request
from mpiparo.model import Axis
from mpiparo.parallel.resources import largest_whole_read, memory_limit
from mpiparo.parallel.team import ALONE


@dataclass(frozen=True, eq=False, repr=False)
class LabelledTensor:
    """A tensor as it was read, which every function takes as data.

    Attributes
    ----------
    values
        In float64, with NaN where an entry is missing.
    axes
        An `Axis` for each mode, or empty if the input named none.
    notes
        How the input was read.
    """

    values: Array
    axes: tuple[Axis, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        missing = int(np.isnan(self.values).sum())
        lines = [f"Tensor of shape {format_shape(self.shape)}, {missing} entries missing"]
        lines += [f"  mode {mode}  {axis.summary}" for mode, axis in enumerate(self.axes)]
        return "\n".join([*lines, *self.notes])

    def to_xarray(self) -> Any:
        """A `DataArray` with the modes' names and labels. Dates become `datetime64`."""
        try:
            import xarray
        except ImportError as error:
            raise InputError("to_xarray needs xarray. Run `pip install xarray`.") from error
        axes = self.axes or (Axis(),) * len(self.shape)
        names = [axis.name for axis in axes]
        dims = [n if n and names.count(n) == 1 else f"mode_{k}" for k, n in enumerate(names)]
        coords = {
            dim: axis.values if (dates := as_datetimes(axis.values)) is None else dates
            for dim, axis in zip(dims, axes, strict=True)
            if axis.values is not None
        }
        return xarray.DataArray(self.values, coords, dims)


def read_whole(options: DataOptions) -> LabelledTensor:
    data, marker = options.tensor, options.checked().missing_value
    limit, hints = largest_whole_read(memory_limit().size), options.hints
    with open_tensor(data, dataset=options.dataset, hints=hints, memory_limit=limit) as source:
        advice = (
            "Give it to decompose itself, which holds sparse data as it is, and runs under MPI."
        )
        Request(name_of(data), memory_limit=limit).check_fits(source.shape, advice=advice)
        values = np.empty(source.shape)
        for box in source.pieces(whole(source.shape), 2**20):
            piece = source.read(box)
            values[box] = piece if marker is None else np.where(piece == marker, np.nan, piece)
    ALONE.warn(source.warnings, DataWarning)
    return LabelledTensor(values, source.axes, source.notes + source.warnings)
