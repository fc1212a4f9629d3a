"""Telling a file's format from its content."""

import bz2
import contextlib
import enum
import gzip
import lzma
import re
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.foreign import refuse_foreign
from mpiparo.formats.readers.request import reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD = 1 << 14


class Format(enum.Enum):
    """The families of files. Each value is the name that people know it by."""

    ANNDATA = "AnnData"
    BIOM = "BIOM"
    FEATHER = "Feather"
    FOLDER = "folder"
    HDF5 = "HDF5"
    MATLAB4 = "MATLAB v4"
    MATLAB5 = "MATLAB v5"
    MATLAB73 = "MATLAB v7.3"
    MATRIX_MARKET = "Matrix Market"
    MINC = "MINC"
    NETCDF3 = "netCDF 3"
    NIFTI = "NIfTI"
    NPY = "NumPy .npy"
    NPZ = "NumPy .npz"
    PARQUET = "Parquet"
    R = "R"
    SAFETENSORS = "safetensors"
    TENX = "10x Genomics"
    TENX_FOLDER = "10x Genomics folder"
    TEXT = "text"
    TIFF = "TIFF"
    WORKBOOK = "workbook"
    ZARR = "Zarr"


_SIGNATURES = {
    (b"\x93NUMPY",): Format.NPY,
    (b"PK\x03\x04", b"PK\x05\x06"): Format.NPZ,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): Format.NETCDF3,
    (b"PAR1\x15",): Format.PARQUET,
    (b"ARROW1\0\0", b"FEA1\0"): Format.FEATHER,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): Format.TIFF,
    (b"\xd0\xcf\x11\xe0",): Format.WORKBOOK,
}
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# A workspace; or one object, in binary or as text, and the version of its format.
_R = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n")
_ZARR_FILES = {"zarr.json", ".zarray", ".zgroup"}
_WORKBOOK_FILES = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# How Spark, Dask, Arrow, Hugging Face and Hive name the parts of one table.
_TABLE_PARTS = ("part[-.]*", "*-[0-9]*-of-[0-9]*", "*=*/*", "*=*/*=*/*", "*=*/*=*/*=*/*")
_TENX_FILES = {
    "matrix": "matrix.mtx",
    "features": "(features|genes).tsv",
    "barcodes": "barcodes.tsv",
}


def detect(path: str) -> Format:
    """The format of a file or a folder. A file without a known signature counts as text."""
    if "\0" in path:
        raise InputError(f"{path!r} is not a path. Give the name of a file.")
    try:
        if path and Path(path).is_dir():
            return _of_folder(Path(path))
        size = _size_of(path)
        with Path(path).open("rb") as file:
            head = file.read(_HEAD)
            found = _by_signature(head) or (Format.HDF5 if _is_hdf5(file, size) else None)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error
    found = _refined(found, head, path) if found else _by_header(head, path)
    if found in (None, Format.NPZ):
        refuse_foreign(head, path)
    return found or Format.TEXT


@contextlib.contextmanager
def unzipped(path: str) -> Iterator[tuple[Any, bool]]:
    """A file's content, and whether it is gzipped."""
    with Path(path).open("rb") as raw:
        zipped = raw.peek(2).startswith(b"\x1f\x8b")
        yield gzip.GzipFile(fileobj=raw) if zipped else raw, zipped


@contextlib.contextmanager
def marked_hdf5(path: str, mark: str) -> Iterator[h5py.File | None]:
    """The open file, if it is HDF5 with this attribute. What fails within counts as damage."""
    with reading(path):
        if detect(path) is not Format.HDF5:
            yield None
            return
        with open_hdf5(path) as file:
            yield file if mark in file.attrs else None


def _of_folder(folder: Path) -> Format:
    if any((folder / name).is_file() for name in _ZARR_FILES):
        is_annotated = any(
            b'"anndata"' in _head(folder / name) for name in (".zattrs", "zarr.json")
        )
        return Format.ANNDATA if is_annotated and (folder / "obs").is_dir() else Format.ZARR
    if all(tenx_file(folder, kind) for kind in _TENX_FILES):
        return Format.TENX_FOLDER
    parts = (path for pattern in _TABLE_PARTS for path in folder.glob(pattern))
    return Format.PARQUET if any(_head(path)[:4] == b"PAR1" for path in parts) else Format.FOLDER


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD)


def tenx_file(folder: Path, kind: str) -> Path | None:
    """The one file of a kind. Archives put the sample's name before Cell Ranger's own."""
    found = [p for p in folder.iterdir() if re.search(rf"{_TENX_FILES[kind]}(\.gz)?$", p.name)]
    return found[0] if len(found) == 1 else None


def _size_of(path: str) -> int:
    status = Path(path).stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError("the path is empty. Give the name of a file or a folder.")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a pipe or a device. Save the data to a file, and give that.")
    if status.st_size == 0:
        raise InputError(f"{path} is empty. Copy or save it again.")
    return status.st_size


def _by_signature(head: bytes) -> Format | None:
    for signatures, found in _SIGNATURES.items():
        if head.startswith(signatures):
            return found
    # A MAT-file's header is free text, then a version and a mark of the byte order.
    if head[124:128] in (b"\x00\x02IM", b"\x02\x00MI"):
        return Format.MATLAB73
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or head.startswith(b"MATLAB 5.0 MAT-file"):
        return Format.MATLAB5
    return None


def _refined(found: Format, head: bytes, path: str) -> Format:
    """The formats that are built on others. A file that fails here fails in its reader too."""
    with contextlib.suppress(OSError, zipfile.BadZipFile, NotImplementedError, ValueError):
        if found is Format.NETCDF3 and _is_minc1(head):
            return Format.MINC
        if found is Format.HDF5:
            with open_hdf5(path) as file:
                return _of_hdf5(file)
        if found is Format.NPZ:
            with zipfile.ZipFile(path) as archive:
                names = set(archive.namelist())
            if names & _WORKBOOK_FILES:
                return Format.WORKBOOK
            return Format.ZARR if names & _ZARR_FILES else found
    return found


def _of_hdf5(file: h5py.File) -> Format:
    def has(group: h5py.Group, *names: str) -> bool:
        return all(group.id.links.exists(name.encode()) for name in names)

    if has(file, "minc-2.0"):
        return Format.MINC
    if (
        has(file, "obs", "var")
        and isinstance(file.get("obs"), h5py.Group)
        and "_index" in file["obs"].attrs
    ):
        return Format.ANNDATA
    if has(file, "observation", "sample") and "format-url" in file.attrs:
        return Format.BIOM
    own = (
        file[name]
        for name in list(file)[:4]
        if isinstance(file.get(name, getlink=True), h5py.HardLink)
    )
    is_tenx = any(
        isinstance(group, h5py.Group) and has(group, "barcodes", "indptr") for group in own
    )
    return Format.TENX if is_tenx else Format.HDF5


def _is_minc1(head: bytes) -> bool:
    return head.startswith(b"CDF") and b"MINC standard variable" in head


def _by_header(head: bytes, path: str) -> Format | None:
    """The formats that are usually compressed, or have no signature."""
    inner = head
    for signature, unpack in _UNPACKERS.items():
        if head.startswith(signature):
            failures = OSError, EOFError, zlib.error, lzma.LZMAError
            with contextlib.suppress(*failures), unpack(path) as file:
                inner = file.read(_HEAD)
    if _R.match(inner):
        return Format.R
    if inner is head or head.startswith(b"\x1f\x8b"):
        if nifti_version(inner):
            return Format.NIFTI
        if _is_minc1(inner):
            return Format.MINC
        if re.match(rb"(?i)(\xef\xbb\xbf)?%%MatrixMarket", inner):
            return Format.MATRIX_MARKET
        if re.match(rb'(?s)\s*\{.*"Biological Observation Matrix', inner):
            return Format.BIOM
    # The length of a header, which is JSON.
    if re.match(rb'(?s)....\0{4}\{\s*".*"data_offsets"', head):
        return Format.SAFETENSORS
    return Format.MATLAB4 if _is_matlab4(head) else None


def nifti_version(head: bytes) -> tuple[int, bool] | None:
    """The version of a NIfTI header, and whether the image is in a file of its own."""
    for version, magic in (1, head[344:348]), (2, head[4:8]):
        if re.fullmatch(rb"n[+i]%d\0" % version, magic):
            return version, magic[1:2] == b"i"
    return None


def _is_matlab4(head: bytes) -> bool:
    """A matrix begins with its type, rows, columns, a flag, and the length of its name."""
    for order, machine in ("<", 0), (">", 1000):
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", head.ljust(20))
        named = re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length])
        if named and 0 <= kind - machine <= 52 and imaginary < 2 and rows * columns < 2**40:
            return True
    return False


def _is_hdf5(file: BinaryIO, size: int) -> bool:
    """The signature is at the start, or after a user block of 512, 1024, 2048, … bytes."""
    offset = 0
    while offset < size:
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
        offset = max(512, 2 * offset)
    return False
