"""Parquet and Feather, which hold tables."""

from contextlib import ExitStack
from pathlib import Path

from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.tables.frames import frame_source
from mpiparo.formats.source import Source


def open_parquet(request: Request, stack: ExitStack) -> Source:
    """Load a file, or a folder of the parts of one table."""
    # A relative name with a colon in it would pass for an address.
    return parquet_source(str(Path(request.name).absolute()), request)


def parquet_source(paths: str | list[str], request: Request) -> Source:
    with library("pyarrow.parquet", request, "a Parquet table") as parquet:
        frame = parquet.read_table(paths).to_pandas()
    return frame_source(frame, request)


def open_feather(request: Request, stack: ExitStack) -> Source:
    with library("pyarrow.feather", request, "a Feather table") as feather:
        frame = feather.read_table(request.name).to_pandas()
    return frame_source(frame, request)
