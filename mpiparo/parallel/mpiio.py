"""Collective writes of blocks into a contiguous array within a file."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent
from mpiparo.parallel.launch import mpi
from mpiparo.parallel.team import Team


@contextlib.contextmanager
def file_hints() -> Iterator[Any]:
    """What MPI-IO is told of every file that it opens."""
    hints = mpi().Info.Create()
    # Data sieving reads, changes and rewrites whole regions, under locks that may not exist.
    hints.Set("romio_ds_write", "disable")
    try:
        yield hints
    finally:
        hints.Free()


def write_boxes(
    team: Team, path: str, offset: int, shape: Shape, pieces: Iterable[tuple[Box, Array]]
) -> None:
    """Write C-contiguous pieces into the array that begins at byte `offset`. Collective.

    Every process must give the same number of pieces; they may be empty.
    """
    with team.together(), file_hints() as hints:
        file = _checked(mpi().File.Open, team.comm, path, mpi().MODE_WRONLY, hints)
    failure = None
    for box, values in pieces:
        try:
            _checked(_write_box, file, offset, shape, box, values)
        except OSError as error:
            # Leaving now would strand the others in the next write.
            failure = failure or error
    with team.together():
        try:
            _checked(file.Sync)
        finally:
            _checked(file.Close)
        if failure is not None:
            raise failure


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
