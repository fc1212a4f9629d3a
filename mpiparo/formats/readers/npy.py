"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.errors import InputError
from mpiparo.formats.readers.axes import loose_axes
from mpiparo.formats.readers.detect import Format
from mpiparo.formats.readers.listed import (
    absent_for,
    check_inside,
    listed_source,
    sparse_matrix_source,
)
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.pyttb import exported_source
from mpiparo.formats.readers.request import Entry, Request, damaged, not_a_tensor, plausibility
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.readers.strided import StridedArray, c_strides
from mpiparo.formats.source import Source


def open_npy(request: Request, stack: ExitStack) -> Source:
    """Open a .npy file for reading by boxes."""
    request.expect_one_array()
    file = stack.enter_context(Path(request.name).open("rb"))  # noqa: SIM115
    entry, fortran = _header(file, request.name)
    _refuse_pickle(entry, request.name)
    request.check(entry)
    shape = entry.shape[::-1] if fortran else entry.shape
    strides = c_strides(shape, entry.dtype.itemsize)
    stored = StridedArray(file, file.tell(), shape, entry.dtype, strides)
    stored.check_complete()

    def read(box: Box) -> Array:
        return stored.read(box[::-1]).T if fortran else stored.read(box)

    return Source(
        shape=entry.shape,
        read=read,
        format=Format.NPY.value,
        dtype=entry.dtype.name,
        sliceable=True,
        first_mode_fastest=fortran,
    )


class Archive(Mapping[str, Array]):
    """The arrays of an open .npz file, each loaded when it is asked for."""

    def __init__(self, file: zipfile.ZipFile, request: Request) -> None:
        self._file, self._request = file, request
        self.entries = _members(file, request.name)

    def __getitem__(self, name: str) -> Array:
        entry = self.entries[name]
        _refuse_pickle(entry, self._request.describe(name))
        self._request.check_fits(entry.shape, entry.dtype.itemsize)
        with self._file.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


def _scipy_sparse(request: Request) -> Source:
    from scipy.sparse import load_npz

    return sparse_matrix_source(request, load_npz(request.name), "sparse .npz")


def _coordinates(archive: Archive, request: Request) -> Source:
    """What `save_npz` of SciPy or of pydata's `sparse` makes of coordinates."""
    has = archive.entries.__contains__
    indices = [*archive["coords"]] if has("coords") else [archive["row"], archive["col"]]
    shape = tuple(archive["shape"].tolist())
    absent = absent_for(archive["fill_value"] if has("fill_value") else 0, request.name)
    check_inside(indices, shape, request.name)
    return listed_source(request, shape, (indices, archive["data"]), "sparse .npz", absent)


def open_npz(request: Request, stack: ExitStack) -> Source:
    """Load one array of a .npz file, or its samples."""
    with zipfile.ZipFile(request.name) as file:
        archive = Archive(file, request)
        entries = archive.entries
        # Only without a choice of the user's do the names tell what the whole file is.
        names = set(entries) if request.dataset is None else set()
        if {"weights", "factor_0"} <= names:
            raise not_a_tensor(request.name)
        if exported := exported_source(entries, archive.__getitem__, request):
            return exported
        if {"indices", "indptr", "format"} <= names:
            return _scipy_sparse(request)
        if {"data", "shape"} < names and names & {"coords", "row"}:
            return _coordinates(archive, request)
        for name, entry in entries.items():
            if len(entries) == 1 or name == request.dataset:
                _refuse_pickle(entry, request.describe(name))
        vectors = {name: entry for name, entry in entries.items() if plausibility(entry) < 2}

        def open(name: str) -> Source:
            array = archive[name]
            others = {other: entry for other, entry in vectors.items() if other != name}
            axes, notes = loose_axes(array.shape, others, archive.__getitem__)
            return array_source(array, Format.NPZ.value, dataset=name, axes=axes, notes=notes)

        return chosen_source(entries, request, open, any_names=True)


def _members(archive: zipfile.ZipFile, path: str) -> dict[str, Entry]:
    entries = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                entries[name.removesuffix(".npy")] = _header(member, path)[0]
    if entries or not archive.namelist():
        return entries
    raise InputError(
        f"{path} is a zip archive without NumPy arrays. Unpack it, or save the tensor as .npy."
    )


def _header(file: IO[bytes], path: str) -> tuple[Entry, bool]:
    """An array's shape and type, and whether it is in Fortran order."""
    npy = np.lib.format
    # Version 3 differs from 2 only in the encoding of field names.
    parse = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    # NumPy warns of headers written by Python 2, which it reads correctly.
    with warnings.catch_warnings(action="ignore"):
        shape, fortran, dtype = parse(file)
    if min(shape, default=0) < 0:
        raise damaged(path, f"its header gives the shape {shape}")
    return Entry(shape, dtype), fortran


def _refuse_pickle(entry: Entry, what: str) -> None:
    if entry.dtype.hasobject:
        raise InputError(
            f"{what} holds pickled Python objects, which could run code and are never loaded. "
            "Save it as a numeric array, such as array.astype(float)."
        )
