"""Tables one below another in one text or sheet: samples, or the parts of one table."""

import dataclasses
import itertools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.numbers import is_numeral, to_number
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.samples import Item, Sample, all_of, load_samples
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.readers.text.cells import Row, letters, single_lines, trimmed
from mpiparo.formats.readers.text.document import Document
from mpiparo.formats.readers.text.sheet import Layout
from mpiparo.formats.source import Source


class Blocks(NamedTuple):
    """The rows of each block, with its titles. Without a `header`, its labels mark its start."""

    rows: list[list[Row]]
    header: list[str] | None
    cause: str

    def doubt(self, *others: Offer) -> Doubt:
        count, end = len(self.rows), self.rows[1][0][0] - 1
        offers = [Offer("samples", "with each block as a sample")]
        offers += [Offer("parts", "with the blocks as parts of one table")] * bool(self.header)
        offers += [*others, Offer(f"cells=:{end}", "of the first block alone")]
        return Doubt(
            f"{self.cause}, so it holds {count} blocks or scans, one below another.", offers
        )


def repeated_header(document: Document, layout: Layout) -> Blocks | None:
    """The blocks that begin where the header comes again. It may be numbers beside a corner."""
    line, first = next(single_lines(document, layout.delimiter, layout.skip - bool(layout.names)))
    header = trimmed([cell.strip() for cell in first])
    corner = "".join(header[layout.columns[0] :][:1])
    if not layout.names and (len(header) < 3 or (corner and is_numeral(corner))):
        return None
    # Most tables need not be split to tell.
    if document.content.count(next(document.lines(line - 1)).rstrip(f"{layout.delimiter} \n")) < 2:
        return None
    rows = _stripped(document, layout)
    starts = [k for k, (_, row) in enumerate(rows) if trimmed(row) == header]
    # Without names, it may be a row of data that repeats, like its label.
    alike = sum(row[layout.columns[0] :][:1] == [corner] for _, row in rows) if corner else 0
    if len(starts) < 2 or (not layout.names and (alike > len(starts) or min(np.diff(starts)) < 3)):
        return None
    cause = f"{document.at(rows[starts[1]][0])} repeats the header"
    return Blocks(_cut(rows, starts, _are_titles(rows, layout)), header, cause)


def restarts(document: Document, layout: Layout) -> Blocks | None:
    """The blocks that begin where the first column starts again."""
    rows = _stripped(document, layout)
    titles, first = _are_titles(rows, layout), layout.columns[0]
    body = [k for k, (line, _) in enumerate(rows) if line > layout.skip and not titles[k]]
    starts = [k for k in body if rows[k][1][first] == rows[body[0]][1][first]]
    if len(starts) < 2:
        return None
    runs = [[rows[k][1] for k in run] for run in np.split(body, np.searchsorted(body, starts[1:]))]
    labels = [[row[first] for row in run] for run in runs]
    if any(len(set(own)) < max(3, len(own)) or own[:3] != labels[0][:3] for own in labels):
        return None
    # A column that is constant in every block is a mode of a long table, and explains them.
    if set.intersection(*map(_constant_columns, runs)):
        return None
    cause = f"the first column of {document.name} starts again on line {rows[starts[1]][0]}"
    return Blocks(_cut(rows, starts, titles), None, cause)


def _stripped(document: Document, layout: Layout) -> list[Row]:
    rows = single_lines(document, layout.delimiter)
    return [(line, [cell.strip() for cell in row]) for line, row in rows]


def _constant_columns(rows: list[list[str]]) -> set[int]:
    columns = enumerate(zip(*rows, strict=False))
    return {k for k, cells in columns if cells[0] and len(set(cells)) == 1}


def _are_titles(rows: list[Row], layout: Layout) -> list[bool]:
    """Which rows have no label like the others."""
    labels = ["".join(row[layout.columns[0] :][:1]) for _, row in rows]
    numbers = [bool(label) and to_number(label) is not None for label in labels]
    if 2 * sum(numbers) > len(rows):
        return [not is_number for is_number in numbers]
    known = {own for own, (_, row) in zip(labels, rows, strict=True) if sum(map(bool, row)) > 1}
    return [not own or own not in known for own in labels]


def _cut(rows: list[Row], starts: list[int], titles: list[bool]) -> list[list[Row]]:
    """The titles above a start belong to its block."""
    cuts = [0]
    for previous, start in itertools.pairwise(starts):
        cuts.append(next((k for k in range(start, previous + 1, -1) if not titles[k - 1]), start))
    return [rows[a:b] for a, b in itertools.pairwise([*cuts, len(rows)])]


def joined(document: Document, blocks: Blocks) -> Document:
    """The document with only its first header."""
    lines = document.content.split("\n")
    for block in blocks.rows[1:]:
        end = next(k for k, (_, row) in enumerate(block) if trimmed(row) == blocks.header)
        for line, _ in block[: end + 1]:
            lines[line - 1] = ""
    document.notes.append(
        f"Joined {len(blocks.rows)} blocks, and skipped their titles and headers."
    )
    return dataclasses.replace(document, content="\n".join(lines))


def block_samples(
    document: Document,
    layout: Layout,
    blocks: Blocks,
    request: Request,
    read: Callable[[Document, Request], Source],
) -> Source:
    """Each block as a sample, named by its title if all have their own."""
    lines, first, items = document.content.split("\n"), layout.columns[0], []
    for index, block in enumerate(blocks.rows, 1):
        cells = [trimmed(row) for _, row in block]
        top = next(
            k
            for k, row in enumerate(cells)
            if row == blocks.header or (not blocks.header and len(row) > first + 1)
        )
        text, name = lines[block[top][0] - 1 : block[-1][0]], f"block {index} of {document.name}"
        own = Document(name, "\n".join(text) + "\n", [], layout.delimiter, document.is_sheet)
        items.append(Item(own, name, next(filter(None, cells[top - 1])) if top else None))
    # In a long table, the first column alone does not tell the rows apart.
    labels = [row[first] for row in cells[top + 1 :] if len(row) > first]
    words = [word for word in request.hints.read_as if not word.startswith("cells=")]
    words += ["header=1"] * bool(blocks.header)
    is_labelled = len(set(labels)) == len(labels) and not request.hints.modes
    words += [f"labels={letters(first)}"] * (is_labelled and not request.dataset)
    hints = dataclasses.replace(request.hints, read_as=tuple(words))

    def open(block: Any, request: Request) -> nullcontext[Source]:
        return nullcontext(read(block, request))

    samples = all_of(load_samples(items, dataclasses.replace(request, hints=hints), open))
    if all(sample.values.shape[1:] == (1,) for sample in samples):
        samples = [s._replace(values=s.values[:, 0], axes=s.axes[:1]) for s in samples]
    return stacked(_with_first_labels(samples), request, tuple(document.notes))


def _with_first_labels(samples: list[Sample]) -> list[Sample]:
    """A header above the first block alone holds for all."""
    first = samples[0]
    return [
        s._replace(axes=(*s.axes[:-1], first.axes[-1]))
        if s.axes[-1].values is None and s.values.shape[-1] == first.values.shape[-1]
        else s
        for s in samples
    ]
