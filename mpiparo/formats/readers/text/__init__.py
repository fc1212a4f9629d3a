"""Tensors in text files: Tensor Toolbox and GenTen, FROSTT, tables and matrices."""

import dataclasses
from contextlib import ExitStack

from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.text import toolbox
from mpiparo.formats.readers.text.bare import is_declared, read_coordinates
from mpiparo.formats.readers.text.coordinates import take_sizes
from mpiparo.formats.readers.text.document import Document, read_document
from mpiparo.formats.readers.text.instruments import find_matrix
from mpiparo.formats.readers.text.table import read_table
from mpiparo.formats.readers.text.words import Words
from mpiparo.formats.source import Source
from mpiparo.model import Axis


def open_source(request: Request, stack: ExitStack) -> Source:
    """Load the tensor in a text file, whose first lines tell its format."""
    document = read_document(request)
    words = Words(document)
    if heading := toolbox.take_heading(words):
        request.expect_one_array()
        return toolbox.read_tensor(words, heading, request)
    # A few coordinates below their sizes would look like a labelled matrix.
    has_sizes = is_declared(request) and take_sizes(Words(document))
    return (
        (has_sizes and read_coordinates(document, request))
        or _labelled_matrix(document, request)
        or read_coordinates(document, request)
        or read_table(document, request)
    )


def sheet_source(document: Document, request: Request) -> Source:
    """The tensor in the cells of a worksheet, which have been written out as text."""
    return _labelled_matrix(document, request) or read_table(document, request)


def _labelled_matrix(document: Document, request: Request) -> Source | None:
    """Such a matrix has no named columns, so `modes` can only name its two modes."""
    names = request.hints.modes
    if request.dataset or request.hints.form not in (None, "wide") or len(names) not in (0, 2):
        return None
    source = find_matrix(document, request)
    if source is None or not names:
        return source
    if source.axes[0].name == names[1]:
        return None
    axes = tuple(Axis(name, axis.values) for name, axis in zip(names, source.axes, strict=True))
    return dataclasses.replace(source, axes=axes)
