"""The text formats of the Tensor Toolbox, pyttb and GenTen: a type, the sizes, then numbers."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request, damaged, not_a_tensor
from mpiparo.formats.readers.text.coordinates import split_entries, text_source
from mpiparo.formats.readers.text.words import Words
from mpiparo.formats.source import Source

_TYPE = re.compile(r"(tensor|sptensor|ktensor|matrix|facmatrix)(?: indices-start-at-(zero|one))?")
_MOST_TITLE_LINES = 5
_FORMAT = "Tensor Toolbox text"


class Heading(NamedTuple):
    """The line that names the type. `base` is the first index, if the line declares it."""

    kind: str
    base: int | None


def take_heading(words: Words) -> Heading | None:
    """Move past the line that names the type; stay put if the file is of another format."""
    rows = itertools.islice(words.rows(0), _MOST_TITLE_LINES + 2)
    lines = [" ".join(row).lower() for _, row in rows]
    for index, (line, following) in enumerate(itertools.pairwise([*lines, "0"])):
        if (match := _TYPE.fullmatch(line)) and (following.isdecimal() or index == 0):
            for _ in range(index + 1):
                words.take("the type")
            if index:
                words.document.notes.append(f"Skipped the text above line {words.line}.")
            return Heading(match[1], {"zero": 0, "one": 1}.get(match[2]))
    return None


def read_tensor(words: Words, heading: Heading, request: Request) -> Source:
    """The dense or sparse tensor that follows a heading."""
    if heading.kind == "ktensor":
        raise not_a_tensor(request.name)
    shape = _shape(words)
    request.check(Entry(shape, np.dtype(float)))
    if heading.kind == "sptensor":
        (count,) = words.counts(1, "the number of entries")
        return read_sparse(words, shape, count, heading.base, request, _FORMAT)
    request.check_fits(shape)
    values = words.rest()
    _check_count(len(values), math.prod(shape), request.name)
    if heading.kind != "tensor":
        words.document.notes.append("The matrix was read row by row, as pyttb and GenTen write it.")
    array = values.reshape(shape, order="F" if heading.kind == "tensor" else "C")
    return array_source(array, _FORMAT, notes=tuple(words.document.notes))


def read_ktensor(words: Words) -> tuple[Array, list[Array]]:
    """The weights and factors that follow the heading of a ktensor."""
    shape = _shape(words)
    (rank,) = words.counts(1, "the rank")
    weights, factors = words.numbers(rank, "the weights"), []
    for size in shape:
        what = f"a {size}x{rank} factor"
        if (line := words.take(what))[0].lower() not in ("matrix", "facmatrix"):
            raise words.unexpected(line, "the word 'matrix'")
        if (found := _shape(words)) != (size, rank):
            raise words.unexpected([format_shape(found)], what)
        factors.append(words.numbers(size * rank, what).reshape(size, rank))
    words.expect_end()
    return weights, factors


def _shape(words: Words) -> Shape:
    (order,) = words.counts(1, "the number of modes")
    return words.counts(order, f"the sizes of {order} modes")


def _check_count(found: int, declared: int, name: str) -> None:
    if found != declared:
        raise damaged(name, f"it has {found} entries, where its header declares {declared}")


def read_sparse(
    words: Words, shape: Shape, count: int, base: int | None, request: Request, format: str
) -> Source:
    """The remaining lines, as `count` entries of a tensor whose other entries are zeros."""
    indices, values = split_entries(words, words.grid(len(shape) + 1))
    _check_count(len(values), count, request.name)
    sizes = np.array(shape)[:, None]
    if base is None:
        base = _infer_base(indices, sizes, words.document.notes)
    indices -= base
    if (outside := ((indices < 0) | (indices >= sizes)).any(axis=0)).any():
        raise InputError(
            f"{words.document.at(words.line_of_row(int(outside.argmax())))} lies outside the "
            f"{format_shape(shape)} tensor, whose indices count from {base}. "
            "Correct the line or the sizes."
        )
    return text_source(words, request, shape, ([*indices], values), format)


def _infer_base(indices: Array, sizes: Array, notes: list[str]) -> int:
    """The Tensor Toolbox counts from 1 and GenTen from 0, under the same header."""
    if (indices == 0).any():
        notes.append("Indices count from 0, as GenTen writes them.")
        return 0
    if indices.size and (indices < sizes).all():
        notes.append(
            "Indices were counted from 1, as in the Tensor Toolbox. If they count from 0, "
            "write 'sptensor indices-start-at-zero' on the first line."
        )
    return 1
