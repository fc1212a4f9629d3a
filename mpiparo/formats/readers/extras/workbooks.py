"""Excel and OpenDocument workbooks. A sheet is read as the text that its cells would make."""

import csv
import dataclasses
import io
import re
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

from mpiparo.errors import InputError, some
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.samples import Item, Sample, all_of, load_samples
from mpiparo.formats.readers.samples.families import COMPANION
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.readers.text import sheet_source
from mpiparo.formats.readers.text.document import WRAP, Document, plain
from mpiparo.formats.source import Source

_Cells = list[list[Any]]
_NO_DATA = re.compile(r"read ?me|notes?|info(rmation)?|about|meta ?data|legend|settings", re.I)


def open_workbook(request: Request, stack: ExitStack) -> Source:
    """Load the table in one sheet, or a sample from each."""
    sheets, hidden = _sheets(request)
    name, _, column = (request.dataset or "").partition("/")
    if name in sheets:
        own = dataclasses.replace(request, name=request.describe(name), dataset=column or None)
        return _source(sheets[name], own)
    shown = {name: cells for name, cells in sheets.items() if name not in hidden}
    kept = {name: cells for name, cells in shown.items() if _holds_data(name, cells)} or shown
    if not kept:
        raise InputError(f"{request.name} has only empty or hidden sheets. Give one with a table.")
    others = [repr(name) for name in sheets if name not in kept]
    notes = (f"Passed over the sheets {some(others)}; --dataset chooses one.",) * bool(others)
    try:
        if len(kept) > 1:
            return stacked(_samples(kept, request), request, notes)
        ((name, cells),) = kept.items()
        source = _source(cells, dataclasses.replace(request, name=request.describe(name)))
    except InputError as error:
        if len(sheets) == 1:
            raise
        choice = f"To read one sheet alone, give --dataset one of: {some(list(sheets), 20)}."
        raise Doubt.of(error).with_remedy(choice) from error
    return dataclasses.replace(source, notes=notes + source.notes)


def _sheets(request: Request) -> tuple[dict[str, _Cells], set[str]]:
    """The cells of the sheets that have any, and the names of the hidden ones."""
    with (
        library("python_calamine", request, "a spreadsheet workbook") as calamine,
        Path(request.name).open("rb") as file,
    ):
        book = calamine.CalamineWorkbook.from_filelike(file)
        about = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        hidden = {s.name for s in about if s.visible != calamine.SheetVisibleEnum.Visible}
        sheets = {s.name: _cells(book.get_sheet_by_name(s.name)) for s in about}
    return {name: cells for name, cells in sheets.items() if cells}, hidden


def _cells(sheet: Any) -> _Cells:
    """A label that is merged over several rows belongs to each of them."""
    cells = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1] if left == right else ():
            row[left : left + 1] = cells[top][left : left + 1]
    return cells


def _holds_data(name: str, cells: _Cells) -> bool:
    numbers = (sum(bool(re.search(r"\d", str(cell))) for cell in row) for row in cells)
    return not _NO_DATA.fullmatch(name) and any(count > 1 for count in numbers)


def _samples(sheets: dict[str, _Cells], request: Request) -> list[Sample]:
    items = [Item(cells, request.describe(name), name) for name, cells in sheets.items()]
    samples = all_of(load_samples(items, request, _open))
    doubtful = samples[0].values.ndim > 2 or any(map(COMPANION.search, sheets))
    if doubtful and "samples" not in request.hints.read_as:
        raise Doubt(
            f"{request.name} has several sheets that could be the tensor.", [Offer("samples")]
        )
    return samples


def _open(cells: Any, request: Request) -> nullcontext[Source]:
    return nullcontext(_source(cells, request))


def _source(cells: _Cells, request: Request) -> Source:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(_text, row) for row in cells
    )
    source = sheet_source(Document(request.name, text.getvalue(), [], "\t", True), request)
    return dataclasses.replace(source, format=f"{source.format} in a workbook")


def _text(cell: object) -> str:
    """Workbooks keep every number as a float."""
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return f"{cell:.0f}" if whole else plain(str(cell)).replace("\n", WRAP)
