"""netCDF's classic formats: CDF-1, CDF-2 and the CDF-5 that PnetCDF writes.

SciPy's reader knows no CDF-5 and keeps the whole file mapped, so the header is parsed here.
It lists dimensions, global attributes and variables, all big-endian and padded to 4 bytes.
"""

import math
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mpiparo.arrays import Shape, whole
from mpiparo.formats.readers.axes import as_text
from mpiparo.formats.readers.detect import Format
from mpiparo.formats.readers.packing import Packing, coordinate_axis
from mpiparo.formats.readers.request import Entry, Request, damaged
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.readers.strided import StridedArray, c_strides
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


class _Variable(NamedTuple):
    """`sizes` has 0 for the unlimited dimension, whose steps are the records."""

    dimensions: tuple[str, ...]
    sizes: Shape
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int

    @property
    def in_records(self) -> bool:
        return self.sizes[:1] == (0,)


class _File:
    """The variables of an open file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        self._version = self._bytes(4)[3]
        self._records = self._count()
        self._dimensions = [(self._name(), self._count()) for _ in self._list(_DIMENSIONS)]
        self._attributes()
        self.variables = {self._name(): self._variable() for _ in self._list(_VARIABLES)}

    def entry(self, name: str) -> Entry:
        variable = self.variables[name]
        sizes = variable.sizes
        return Entry((self._records, *sizes[1:]) if variable.in_records else sizes, variable.dtype)

    def array(self, name: str) -> StridedArray:
        variable, (shape, dtype) = self.variables[name], self.entry(name)
        strides = c_strides(shape, dtype.itemsize)
        if variable.in_records:
            strides = (self._record_bytes(), *strides[1:])
        array = StridedArray(self._file, variable.offset, shape, dtype, strides)
        array.check_complete()
        return array

    def _record_bytes(self) -> int:
        """A record holds one step of every unlimited variable, padded unless there is just one."""
        steps = [
            math.prod(variable.sizes[1:]) * variable.dtype.itemsize
            for variable in self.variables.values()
            if variable.in_records
        ]
        return steps[0] if len(steps) == 1 else sum(step + -step % 4 for step in steps)

    def _bytes(self, count: int) -> bytes:
        if count > self._size - self._file.tell():
            raise damaged(self._file.name, "it ends within its header")
        return self._file.read(count + -count % 4)[:count]

    def _count(self) -> int:
        return int.from_bytes(self._bytes(8 if self._version == 5 else 4))

    def _name(self) -> str:
        return as_text(self._bytes(self._count()))

    def _type(self) -> np.dtype[Any]:
        code = int.from_bytes(self._bytes(4))
        if code not in _TYPES:
            raise damaged(self._file.name, f"its header names the unknown type {code}")
        return np.dtype(f">{_TYPES[code]}")

    def _list(self, tag: int) -> range:
        found, count = int.from_bytes(self._bytes(4)), self._count()
        if (found != tag and (found, count) != (0, 0)) or count > self._size:
            raise damaged(self._file.name, "its header is not netCDF's")
        return range(count)

    def _attributes(self) -> dict[str, Any]:
        return {self._name(): self._values() for _ in self._list(_ATTRIBUTES)}

    def _values(self) -> Any:
        dtype = self._type()
        data = self._bytes(self._count() * dtype.itemsize)
        return data if dtype.kind == "S" else np.frombuffer(data, dtype)

    def _dimension(self) -> tuple[str, int]:
        if (number := self._count()) >= len(self._dimensions):
            raise damaged(self._file.name, f"its header names the unknown dimension {number}")
        return self._dimensions[number]

    def _variable(self) -> _Variable:
        dimensions = [self._dimension() for _ in range(self._count())]
        attributes, dtype = self._attributes(), self._type()
        self._count()  # The size in bytes, which overflows for large variables.
        offset = int.from_bytes(self._bytes(4 if self._version == 1 else 8))
        names, sizes = zip(*dimensions, strict=True) if dimensions else ((), ())
        return _Variable(names, sizes, attributes, dtype, offset)


def open_source(request: Request, stack: ExitStack) -> Source:
    """Open a variable of a classic netCDF file for reading by boxes."""
    file = _File(stack.enter_context(Path(request.name).open("rb")))  # noqa: SIM115
    entries = {name: file.entry(name) for name in file.variables}
    return chosen_source(entries, request, lambda name: _source(file, name, request))


def _source(file: _File, name: str, request: Request) -> Source:
    variable, stored = file.variables[name], file.array(name)
    known = variable.attributes, variable.dtype, stored.shape, variable.dimensions
    packing = Packing(request.describe(name), *known, netcdf=True)
    return Source(
        shape=stored.shape,
        read=lambda box: packing.unpack(stored.read(box), box),
        format=Format.NETCDF3.value,
        dtype=variable.dtype.name,
        dataset=name,
        axes=tuple(_axis(file, dimension) for dimension in variable.dimensions),
        notes=packing.notes,
        sliceable=True,
    )


def _axis(file: _File, dimension: str) -> Axis:
    variable = file.variables.get(dimension)
    if variable is None or variable.dimensions[:1] != (dimension,):
        return Axis(dimension)
    if len(variable.sizes) > (2 if variable.dtype.kind == "S" else 1):
        return Axis(dimension)
    stored = file.array(dimension)
    values = stored.read(whole(stored.shape))
    return coordinate_axis(dimension, values, variable.attributes)
