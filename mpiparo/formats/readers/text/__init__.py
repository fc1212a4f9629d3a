"""Tensors in text files: Tensor Toolbox and GenTen, FROSTT, tables and matrices."""

import dataclasses
from contextlib import ExitStack

from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.foreign import refuse_json
from mpiparo.formats.readers.request import Request, not_a_tensor
from mpiparo.formats.readers.tables import table_source
from mpiparo.formats.readers.text import blocks, scans, selection, toolbox
from mpiparo.formats.readers.text.bare import is_declared, read_coordinates
from mpiparo.formats.readers.text.coordinates import take_sizes
from mpiparo.formats.readers.text.document import Document, read_document
from mpiparo.formats.readers.text.instruments import find_matrix
from mpiparo.formats.readers.text.layout import find_layout
from mpiparo.formats.readers.text.sheet import Sheet
from mpiparo.formats.readers.text.table import MODEL_COLUMNS, headed_sheet
from mpiparo.formats.readers.text.words import Words
from mpiparo.formats.source import Source
from mpiparo.model import Axis


def open_source(request: Request, stack: ExitStack) -> Source:
    """Load the tensor in a text file, whose first lines tell its format."""
    document, hints = read_document(request), request.hints
    refuse_json(document.content, request.name)
    words = Words(document)
    if heading := toolbox.take_heading(words):
        request.expect_one_array()
        return toolbox.read_tensor(words, heading, request)
    if hints.states_layout or {"samples", "parts"} & set(hints.read_as):
        return sheet_source(document, request)
    # A few coordinates below their sizes would look like a labelled matrix.
    has_sizes = is_declared(request) and take_sizes(Words(document))
    return (
        (has_sizes and read_coordinates(document, request))
        or _labelled_matrix(document, request)
        or read_coordinates(document, request)
        or _table(document, request)
    )


def sheet_source(document: Document, request: Request) -> Source:
    """The tensor in the cells of a text, or of a worksheet that has been written out as one."""
    hints = request.hints
    if hints.setting("header") or hints.setting("labels"):
        return selection.read_stated(document, request)
    if hints.setting("cells"):
        document = selection.stated_cells(document, request)
    return _labelled_matrix(document, request) or _table(document, request)


def _labelled_matrix(document: Document, request: Request) -> Source | None:
    """Such a matrix has no named columns, so `modes` can only name its two modes."""
    names = request.hints.modes
    if request.dataset or request.hints.form not in (None, "wide") or len(names) not in (0, 2):
        return None
    own = dataclasses.replace(document, notes=list(document.notes))
    found = next(filter(None, (find_matrix(own, mark) for mark in own.delimiters())), None)
    if found is None:
        return None
    layout, title = found
    own.content = own.content.replace("\t", " ") if layout.delimiter == " " else own.content
    sheet = Sheet(own, layout)
    read = scans.paired_scans if scans.is_paired(layout.names or []) else scans.labelled_matrix
    source = read(sheet, request, title)
    if source is None or not names or source.stacked:
        return source
    if source.axes[0].name == names[1]:
        return None
    axes = tuple(Axis(name, axis.values) for name, axis in zip(names, source.axes, strict=True))
    return dataclasses.replace(source, axes=axes)


def _table(document: Document, request: Request) -> Source:
    """A long or wide table, or a matrix. Blocks are looked for if nothing else explains it."""
    layout, hints = find_layout(document), request.hints
    if layout.names == MODEL_COLUMNS:
        raise not_a_tensor(document.name)
    found = (
        blocks.repeated_header(document, layout) if layout.names or not hints.duplicates else None
    )
    if "samples" in hints.read_as and (found := found or blocks.restarts(document, layout)):
        return blocks.block_samples(document, layout, found, request, sheet_source)
    if found and "parts" not in hints.read_as:
        raise found.doubt()
    document = blocks.joined(document, found) if found else document
    try:
        source = table_source(headed_sheet(document, layout, request).table, request)
    except Doubt as doubt:
        if hints.form or hints.modes or not (restarts := blocks.restarts(document, layout)):
            raise
        raise restarts.doubt(*doubt.offers[:1]) from doubt
    is_guessed = source.format == "matrix" and not (hints.form or hints.duplicates)
    labels = source.axes[0].values if source.axes else None
    is_open = labels is None or len(set(labels.tolist())) < len(labels)
    if is_guessed and is_open and (restarts := blocks.restarts(document, layout)):
        raise restarts.doubt(Offer("matrix"))
    return source
