"""Writing files that hold tensors, each process its own block. Everything here is collective."""

import errno
import io
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, share, tiles
from mpiparo.errors import mark_shared
from mpiparo.formats.files import PathLike, cannot_write, discard_draft, draft_of, publish
from mpiparo.formats.hdf5 import (
    has_parallel_hdf5,
    hdf5_image,
    open_hdf5,
    open_jointly,
    storable,
    storable_text,
    transfer_of,
)
from mpiparo.formats.readers.hdf5 import sparse
from mpiparo.model import Axis
from mpiparo.parallel.mpiio import write_boxes
from mpiparo.parallel.team import Team

_PIECE = 2**19
_METADATA_BYTES = 2**16


@dataclass(frozen=True)
class Spread:
    """An array of which this process supplies the entries within `box`, a piece at a time."""

    shape: Shape
    dtype: str
    box: Box
    values: Callable[[Box], Array]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def write_tensor(path: PathLike, team: Team, tensor: Spread, axes: tuple[Axis, ...] = ()) -> None:
    """Write one tensor: as .npy if the name says so, and otherwise as /tensor in HDF5."""
    if Path(path).suffix.lower() != ".npy":
        write_hdf5(path, team, lambda file: _write_scales(file, axes), {"tensor": tensor}, axes)
        return

    def prepare(draft: Path) -> dict[str, int]:
        header = io.BytesIO()
        fields = {"descr": np.dtype(tensor.dtype).str, "fortran_order": False}
        np.lib.format.write_array_header_1_0(header, fields | {"shape": tensor.shape})
        _begin(draft, header.getvalue(), tensor.nbytes)
        return {"": header.tell()}

    _write(path, team, prepare, {"": tensor}, through_hdf5=False)


def write_listed(
    path: PathLike,
    team: Team,
    columns: Sequence[Spread],
    attributes: Mapping[str, object],
    axes: tuple[Axis, ...],
) -> None:
    """Write listed entries: a column of indices for each mode, and then that of the values."""

    def fill(file: h5py.File) -> None:
        file.attrs.update({sparse.MARK: sparse.FORMAT_VERSION, **attributes})
        _write_scales(file, axes)
        if axes:
            file["mode_names"] = storable(np.array([axis.name or "" for axis in axes]))

    names = [*(f"indices_{mode}" for mode in range(len(columns) - 1)), "values"]
    write_hdf5(path, team, fill, dict(zip(names, columns, strict=True)))


def write_hdf5(
    path: PathLike,
    team: Team,
    fill: Callable[[h5py.File], None],
    arrays: Mapping[str, Spread],
    axes: tuple[Axis, ...] = (),
) -> None:
    """Write a file whose small parts process 0 makes with `fill`, and then its large arrays."""

    def prepare(draft: Path) -> dict[str, int]:
        _begin(draft, hdf5_image(fill), sum(array.nbytes for array in arrays.values()))
        if not arrays:
            return {}
        with open_hdf5(draft, "r+") as file:
            return {name: _allocate(file, name, array, axes) for name, array in arrays.items()}

    _write(path, team, prepare, arrays, through_hdf5=has_parallel_hdf5())


def _write(
    path: PathLike,
    team: Team,
    prepare: Callable[[Path], dict[str, int]],
    arrays: Mapping[str, Spread],
    through_hdf5: bool,
) -> None:
    draft = draft_of(path)
    try:
        offsets = team.on_root(lambda: prepare(draft))
        with team.together():
            # A process that cannot see the file must say so before a collective open.
            if arrays:
                draft.open("rb+").close()
        for name, array in arrays.items():
            pieces = _Pieces(team, array)
            if team.size == 1:
                _write_alone(draft, offsets[name], pieces)
            elif through_hdf5:
                _write_through_hdf5(team, draft, name, pieces)
            else:
                write_boxes(team, draft, offsets[name], array.shape, pieces)
            pieces.confirm(draft, offsets[name])
        team.on_root(lambda: publish(path))
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        if team.is_root:
            discard_draft(path)


def _begin(draft: Path, head: bytes, to_come: int) -> None:
    # HDF5 and MPI-IO recover badly from a full disk, so they are not let near one.
    draft.write_bytes(head)
    if to_come and shutil.disk_usage(draft).free < to_come + _METADATA_BYTES:
        raise OSError(errno.ENOSPC, "")


def _allocate(file: h5py.File, name: str, array: Spread, axes: tuple[Axis, ...]) -> int:
    """Make a contiguous dataset without filling it, and return where its entries begin."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(
        name, array.shape, array.dtype, dcpl=properties, fill_time="never"
    )
    for mode, axis in enumerate(axes):
        dataset.dims[mode].label = storable_text(axis.name or "")
        if axis.values is not None:
            dataset.dims[mode].attach_scale(file[f"axes/{mode}"])
    return dataset.id.get_offset()


def _write_scales(file: h5py.File, axes: tuple[Axis, ...]) -> None:
    for mode, axis in enumerate(axes):
        if axis.values is not None:
            file.create_dataset(f"axes/{mode}", data=storable(axis.values)).make_scale()
            if axis.calendar:
                file[f"axes/{mode}"].attrs["calendar"] = axis.calendar


class _Pieces:
    """This process's entries, in as many pieces as every other's."""

    def __init__(self, team: Team, array: Spread) -> None:
        self._team, self._array, self._total = team, array, 0

    def __iter__(self) -> Iterator[tuple[Box, Array]]:
        team, array = self._team, self._array
        for box in team.in_step(tiles(array.box, _PIECE), len(array.shape)):
            with team.together():
                made = np.empty(extent(box)) if 0 in extent(box) else array.values(box)
                values = np.ascontiguousarray(made, array.dtype)
                if team.size > 1:
                    self._total += int(values.view(np.uint32).sum(dtype=np.uint64))
            yield box, values

    def confirm(self, draft: Path, offset: int) -> None:
        """Read the array back: Open MPI calls some failed writes done."""
        team = self._team
        if team.size == 1:
            return
        with team.together():
            mine = share(self._array.nbytes // 4, team.size, team.index)
            lost = self._total - _sum_of_words(draft, offset, mine)
        if sum(team.gather(lost)):
            raise mark_shared(OSError("part of it was lost, as on a full disk or over a quota"))


def _sum_of_words(path: Path, offset: int, words: slice) -> int:
    with path.open("rb") as file:
        file.seek(offset + 4 * words.start)
        counts = (extent(run)[0] for run in tiles((words,), _PIECE))
        return sum(int(np.fromfile(file, np.uint32, n).sum(dtype=np.uint64)) for n in counts)


def _write_alone(draft: Path, offset: int, pieces: _Pieces) -> None:
    with draft.open("rb+") as file:
        # The tiles of a whole array follow one another in C order.
        file.seek(offset)
        for _, values in pieces:
            file.write(values.data)


def _write_through_hdf5(team: Team, draft: Path, name: str, pieces: _Pieces) -> None:
    with open_jointly(draft, team, "r+") as file:
        with team.jointly():
            dataset = file[name]
        for box, values in pieces:
            with team.jointly():
                in_memory, in_file, properties = transfer_of(dataset, box)
                buffer = values if values.size else np.empty(1, values.dtype)
                dataset.id.write(in_memory, in_file, buffer, dxpl=properties)
        with team.jointly():
            file.flush()
