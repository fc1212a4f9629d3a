"""Listing the arrays in a MAT-file of version 5, which MATLAB's -v6 and -v7 write too.

`scipy.io.loadmat` cannot tell the size of an array within a struct without loading it, and
crashes the interpreter on a damaged type code, so the format is parsed here. A file is a series
of elements, each a type, a length and data padded to 8 bytes. An array is an element made of
elements: flags, sizes, name, then contents.
"""

import functools
import math
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.formats.readers.matlab.variable import (
    EMPTY,
    OPAQUE,
    Variable,
    Variables,
    from_columns,
    text_rows,
)
from mpiparo.formats.readers.request import Entry, damaged

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _CLASSDEF = 1, 2, 3, 4, 5, 16, 17
_CLASSES = dict(enumerate(["U1", "f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4"], _CHAR))
_CLASSES |= {14: "i8", 15: "u8"}
_LOGICAL, _COMPLEX = 1 << 9, 1 << 11
_BLOCK_BYTES = 1 << 16


class _Place(NamedTuple):
    """Where a top-level array lies in its file."""

    path: str
    order: Literal["little", "big"]
    start: int
    stop: int
    compressed: bool

    def blocks(self) -> Iterator[bytes]:
        inflater = zlib.decompressobj()
        for offset in range(self.start, self.stop, _BLOCK_BYTES):
            # No handle is kept, since a stream may be abandoned at any point.
            with Path(self.path).open("rb") as file:
                file.seek(offset)
                block = file.read(min(_BLOCK_BYTES, self.stop - offset))
            yield inflater.decompress(block) if self.compressed else block


class _Stream:
    """The elements of a top-level array, read forwards."""

    def __init__(self, place: _Place) -> None:
        self.place, self.position = place, 0
        self._blocks, self._rest = place.blocks(), memoryview(b"")

    def skip_to(self, position: int) -> None:
        for _ in self._take(position - self.position):
            pass

    def finish(self) -> None:
        """Read to the end, where zlib compares its checksum."""
        for _ in self._blocks if self.place.compressed else ():
            pass

    def word(self) -> int:
        return int.from_bytes(self._read(4), self.place.order)

    def element(self) -> tuple[int, Array]:
        self.skip_to(self.position + -self.position % 8)
        # An element of up to 4 bytes has its length in the upper half of the type's word.
        length, code = divmod(self.word(), 1 << 16)
        if code not in _TYPES:
            raise damaged(self.place.path, f"it names the unknown type {code}")
        dtype = np.dtype(_TYPES[code]).newbyteorder(self.place.order)
        data = self._read(length or self.word())
        # The values of a logical sparse matrix are bytes, though MATLAB declares them as doubles.
        return code, np.frombuffer(data, np.uint8 if len(data) % dtype.itemsize else dtype)

    def numbers(self) -> Array:
        return self.element()[1]

    def number(self, what: str) -> int:
        """The first number of the next element."""
        if not len(numbers := self.numbers()) or not np.isfinite(numbers[0]):
            raise damaged(self.place.path, f"an array lacks {what}")
        return int(numbers[0])

    def _read(self, count: int) -> bytearray:
        data = bytearray()
        for part in self._take(count):
            data += part
        return data

    def _take(self, count: int) -> Iterator[memoryview]:
        while count > 0:
            if not self._rest:
                if (block := next(self._blocks, None)) is None:
                    raise damaged(self.place.path, "an array ends too soon")
                self._rest = memoryview(block)
            part, self._rest = self._rest[:count], self._rest[count:]
            self.position += len(part)
            count -= len(part)
            yield part


def list_variables(path: str) -> Variables:
    """Every array in the file, however deeply nested. Large ones are not loaded."""
    variables: Variables = {}
    for place in _places(path):
        stream = _Stream(place)
        end = _list_array(stream, None, variables)
        if end - stream.position < _BLOCK_BYTES:
            stream.finish()
    # The array without a name holds the insides of `classdef` objects.
    variables.pop("", None)
    return variables


def _places(path: str) -> list[_Place]:
    places, offset, size = [], 128, Path(path).stat().st_size
    with Path(path).open("rb") as file:
        order: Literal["little", "big"] = "big" if file.read(128)[126:] == b"MI" else "little"
        while offset < size:
            file.seek(offset)
            code, length = (int.from_bytes(file.read(4), order) for _ in range(2))
            compressed, stop = code == _COMPRESSED, offset + 8 + length
            places.append(_Place(path, order, offset + 8 * compressed, stop, compressed))
            offset = stop
            if code not in (_MATRIX, _COMPRESSED):
                raise damaged(path, "it holds something other than an array")
    if offset > size:
        raise damaged(path, "it ends too soon")
    return places


def _list_array(stream: _Stream, name: str | None, variables: Variables) -> int:
    """Add the next array, or those within it, to `variables`; return where it ends."""
    stream.skip_to(stream.position + -stream.position % 8)
    if stream.word() != _MATRIX:
        raise damaged(stream.place.path, "it holds something other than an array")
    length = stream.word()
    end = stream.position + length
    if length == 0:
        variables[name or ""] = EMPTY
        return end
    flags = stream.number("its flags")
    kind = flags & 0xFF
    shape = () if kind == _CLASSDEF else tuple(map(int, stream.numbers().astype(np.uint32)))
    own_name = stream.numbers().tobytes().decode("latin-1")
    name = name or own_name
    if kind in (_CELL, _STRUCT, _OBJECT):
        for member in _members(stream, kind, name, math.prod(shape)):
            stream.skip_to(_list_array(stream, member, variables))
    elif kind == _CLASSDEF:
        variables[name] = OPAQUE
    elif kind != _FUNCTION:
        variables[name] = _leaf(stream, flags, shape, small=length < _BLOCK_BYTES)
    return end


def _members(stream: _Stream, kind: int, name: str, count: int) -> Iterator[str]:
    if kind == _CELL:
        return (f"{name}{{{index + 1}}}" for index in range(count))
    if kind == _OBJECT:
        stream.numbers()  # The name of the class.
    width = stream.number("the length of its fields' names")
    names = stream.numbers().tobytes().decode("latin-1")
    fields = [names[at : at + width].partition("\0")[0] for at in range(0, len(names), width or 1)]
    owners = (f"{name}({index + 1})" if count > 1 else name for index in range(count))
    return (f"{owner}.{field}" for owner in (owners if fields else ()) for field in fields)


def _leaf(stream: _Stream, flags: int, shape: Shape, *, small: bool) -> Variable:
    kind, place, position = flags & 0xFF, stream.place, stream.position
    if kind not in _CLASSES:
        raise damaged(place.path, f"it names the unknown class {kind}")
    dtype = np.dtype(complex if flags & _COMPLEX else bool if flags & _LOGICAL else _CLASSES[kind])
    entry = Entry(shape, dtype)
    decode = {_CHAR: _text, _SPARSE: _sparse}.get(kind, functools.partial(_dense, place.path))
    # Small arrays are read in passing: coming back would inflate all that precedes them again.
    if small and kind != _SPARSE:
        contents = stream.element()
        return Variable(entry, lambda: decode(entry, lambda: contents))

    def load() -> Array:
        again = _Stream(place)
        again.skip_to(position)
        array = decode(entry, again.element)
        again.finish()
        return array

    return Variable(entry, load)


_Elements = Callable[[], tuple[int, Array]]


def _dense(path: str, entry: Entry, element: _Elements) -> Array:
    if len(values := element()[1]) != math.prod(entry.shape):
        raise damaged(path, f"a {format_shape(entry.shape)} array has {len(values)} entries")
    # MATLAB stores whole numbers in the narrowest type that holds them, whatever their class.
    return values.astype(entry.dtype, copy=False).reshape(entry.shape, order="F")


def _sparse(entry: Entry, element: _Elements) -> Array:
    rows, starts, values = (element()[1] for _ in range(3))
    if entry.dtype == bool and len(values) < starts[-1]:
        values = values.view(np.uint8)
    return from_columns(entry.shape, rows, starts, values.astype(entry.dtype))


def _text(entry: Entry, element: _Elements) -> Array:
    code, codes = element()
    if code == _UTF8:
        codes = np.array([*map(ord, codes.tobytes().decode(errors="replace"))])
    if codes.size == 0:
        return np.empty(0, str)
    return text_rows(codes.reshape((entry.shape[0], -1), order="F"))
