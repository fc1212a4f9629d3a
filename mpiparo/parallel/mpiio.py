"""Collective writes of blocks into a contiguous array within a file."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent
from mpiparo.parallel.launch import mpi
from mpiparo.parallel.team import Team, freeing


@contextlib.contextmanager
def opened(
    team: Team, path: Path, opener: Callable[[Any, str, Any], Any], closer: Callable[[Any], object]
) -> Iterator[Any]:
    """A file that `opener(comm, name, hints)` opens through MPI-IO. Collective."""
    with contextlib.ExitStack() as stack:
        name = _without_colons(team, path, stack)
        with team.together():
            hints = mpi().Info.Create()
            stack.callback(hints.Free)
            # Data sieving reads, changes and rewrites regions, under locks that may not exist.
            hints.Set("romio_ds_write", "disable")
        with team.jointly() as comm:
            file = _checked(opener, comm, name, hints)

        def close() -> None:
            with team.jointly():
                _checked(closer, file)

        with freeing(close):
            yield file


def _without_colons(team: Team, path: Path, stack: contextlib.ExitStack) -> str:
    """Another way to a file's folder: ROMIO takes all before a colon for a file system's name."""
    if not team.largest(":" in str(path.parent) and sys.platform == "linux")[0]:
        return str(path)
    import fcntl

    with team.together():
        folder = os.open(path.parent, os.O_PATH)
        stack.callback(os.close, folder)
    # Open MPI wants the same text on every process, so find a number that all of them have free.
    while len(numbers := set(team.gather(folder))) > 1:
        with team.together():
            if folder < max(numbers):
                folder = fcntl.fcntl(folder, fcntl.F_DUPFD_CLOEXEC, max(numbers))
                stack.callback(os.close, folder)
    return f"/proc/self/fd/{folder}/{path.name}"


def write_boxes(
    team: Team, path: Path, offset: int, shape: Shape, pieces: Iterable[tuple[Box, Array]]
) -> None:
    """Write C-contiguous pieces into the array that begins at byte `offset`. Collective.

    Every process must give the same number of pieces; they may be empty.
    """

    def opener(comm: Any, name: str, hints: Any) -> Any:
        return mpi().File.Open(comm, name, mpi().MODE_WRONLY, hints)

    with opened(team, path, opener, mpi().File.Close) as file:
        for box, values in pieces:
            with team.jointly():
                _checked(_write_box, file, offset, shape, box, values)
        with team.jointly():
            _checked(file.Sync)


def _write_box(file: Any, offset: int, shape: Shape, box: Box, values: Array) -> None:
    api = mpi()
    entry = api.DOUBLE if values.dtype == np.float64 else api.FLOAT
    corner = [side.start for side in box]
    region = entry.Create_subarray(shape, extent(box), corner) if values.size else entry.Dup()
    status = api.Status()
    try:
        file.Set_view(offset, entry, region.Commit())
        file.Write_all([values, values.size, entry], status)
    finally:
        region.Free()
    if values.size and status.Get_count(entry) != values.size:
        raise OSError("the write was cut short")


def _checked(call: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return call(*arguments)
    except mpi().Exception as error:
        raise OSError(str(error)) from error
