"""Files that are the parts of one table."""

import dataclasses
from pathlib import Path

from mpiparo.errors import InputError
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.extras.arrow import parquet_source
from mpiparo.formats.readers.request import Request, reading
from mpiparo.formats.readers.text import sheet_source
from mpiparo.formats.readers.text.document import read_document
from mpiparo.formats.readers.text.layout import find_layout
from mpiparo.formats.source import Source


def joined_source(paths: list[Path], request: Request) -> Source:
    """Text is joined end to end, and its lines are counted through."""
    kinds = {detect(str(path)) for path in paths}
    if kinds == {Format.PARQUET}:
        return parquet_source([str(path.absolute()) for path in paths], request)
    if kinds != {Format.TEXT}:
        raise InputError(
            f"--read-as parts joins files of text or of Parquet, and {request.name} has others. "
            "Join them with pandas.concat."
        )
    with reading(request.name):
        parts = [read_document(dataclasses.replace(request, name=str(path))) for path in paths]
    names = [find_layout(dataclasses.replace(part, notes=[])).names for part in parts]
    for part, own in zip(parts, names, strict=True):
        if own not in (None, names[0]):
            raise InputError(
                f"{part.name} and {parts[0].name} have different headers, so they are no parts of "
                "one table. Give them the same columns, in the same order."
            )
    content = "".join(part.content.removesuffix("\n") + "\n" for part in parts)
    notes = [f"Joined {len(parts)} files.", *(note for part in parts for note in part.notes)]
    whole = dataclasses.replace(parts[0], name=request.name, content=content, notes=notes)
    return sheet_source(whole, request)
