"""Opening HDF5 files and reading boxes from them, alone or collectively."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, extent
from mpiparo.axes import as_labels
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike
from mpiparo.parallel.mpiio import opened
from mpiparo.parallel.team import Team


def has_parallel_hdf5() -> bool:
    """Whether h5py was built with the `mpio` driver."""
    return bool(h5py.get_config().mpi)


def open_hdf5(path: PathLike, mode: str = "r") -> h5py.File:
    """Open a file, without the locks that many cluster file systems lack."""
    try:
        return h5py.File(path, mode, locking=False)
    except OSError as error:
        # HDF5 insists on the same setting if the caller's program has the file open too.
        if "locking" not in str(error):
            raise
        return h5py.File(path, mode)


@contextlib.contextmanager
def open_jointly(path: PathLike, team: Team, mode: str = "r") -> Iterator[h5py.File]:
    """Open a file on every process, with the `mpio` driver if possible. Collective.

    Each `read_box` from it is collective too, and belongs in a `team.jointly()` of its own.
    """

    def opener(comm: Any, name: str, hints: Any) -> h5py.File:
        return h5py.File(name, mode, driver="mpio", comm=comm, info=hints)

    # ROMIO misreads a colon, and under another name an input could lose the files it refers to.
    (plain,) = team.largest(not has_parallel_hdf5() or (mode == "r" and ":" in str(path)))
    opening: contextlib.AbstractContextManager[h5py.File]
    with team.together():
        if plain or team.size == 1:
            opening = open_hdf5(path, mode)
        else:
            opening = opened(team, Path(path), opener, h5py.File.close)
    with opening as file:
        yield file


def hdf5_image(fill: Callable[[h5py.File], None]) -> bytes:
    """The bytes of a file, made in memory so that HDF5 never meets a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        fill(file)
    return image.getvalue()


def check_version(name: str, version: int, newest: int) -> None:
    """Refuse a file from a later release."""
    if version > newest:
        raise InputError(
            f"{name} has format version {version}, and this release reads up to {newest}. "
            "Upgrade mpiparo."
        )


def storable(values: Array) -> Array:
    """Numbers as they are, and anything else as text that HDF5 can hold."""
    if values.dtype.kind in "iuf":
        return values
    return np.array([storable_text(str(value)) for value in values], h5py.string_dtype())


def storable_text(text: str) -> str:
    """HDF5 strings are UTF-8 and end at a null."""
    return text.replace("\0", "\N{REPLACEMENT CHARACTER}").encode(errors="replace").decode()


def read_all(dataset: h5py.Dataset) -> Array:
    """The inverse of `storable`."""
    return as_labels(dataset.asstr()[()].tolist()) if dataset.dtype.kind == "O" else dataset[()]


def transfer_of(dataset: h5py.Dataset, box: Box) -> tuple[Any, Any, Any]:
    """The memory space, file space and properties for a collective transfer of a box.

    h5py's own indexing skips an empty box, which would leave the other processes waiting.
    """
    sizes = extent(box)
    in_memory = h5py.h5s.create_simple(tuple(max(1, size) for size in sizes))
    in_file = dataset.id.get_space()
    if 0 in sizes:
        in_memory.select_none()
        in_file.select_none()
    else:
        in_file.select_hyperslab(tuple(side.start for side in box), sizes)
    properties = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    properties.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    return in_memory, in_file, properties


def read_box(dataset: h5py.Dataset, box: Box) -> Array:
    """The stored entries in a box, which may be empty."""
    if dataset.file.driver != "mpio":
        return dataset[box]
    values = np.empty(extent(box), dataset.dtype)
    in_memory, in_file, properties = transfer_of(dataset, box)
    buffer = values if values.size else np.empty(1, dataset.dtype)
    dataset.id.read(in_memory, in_file, buffer, dxpl=properties)
    return values
