"""Telling a file's format from its content."""

import enum
import stat
from pathlib import Path
from typing import BinaryIO

from mpiparo.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 128


class Format(enum.Enum):
    """The families of files. Each value is the name that people know it by."""

    FOLDER = "folder"
    HDF5 = "HDF5"
    MATLAB5 = "MATLAB v5"
    MATLAB73 = "MATLAB v7.3"
    NETCDF3 = "netCDF 3"
    NPY = "NumPy .npy"
    NPZ = "NumPy .npz"
    TEXT = "text"


_SIGNATURES = {
    (b"\x93NUMPY",): Format.NPY,
    (b"PK\x03\x04", b"PK\x05\x06"): Format.NPZ,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): Format.NETCDF3,
}
_FOREIGN = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, which could run code and is never loaded. Save the array with numpy.save"
    ),
    (b"\xd0\xcf\x11\xe0",): "an Office document. Save the sheet as CSV",
    (b"\x0e\x03\x13\x01",): "an HDF4 file. Convert it to HDF5 with h4toh5",
    (b"# Created by Octave", b"Octave-1-"): "in Octave's own format. Save it with `save -v7`",
    (b"%%MatrixMarket",): "a Matrix Market file. Read it with scipy.io.mmread, and save as .npy",
    (b"PAR1\x15",): "a Parquet file. Save the table as CSV",
    (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed, but not by gzip. Unpack it first",
    (b"version https://git-lfs",): "a Git LFS pointer, not the data. Run `git lfs pull`",
}


def detect(path: str) -> Format:
    """The format of a file. Whatever has no known signature counts as text."""
    try:
        if "\0" not in path and path and Path(path).is_dir():
            return Format.FOLDER
        size = _size_of(path)
        with Path(path).open("rb") as file:
            head = file.read(_MATLAB_HEADER)
            found = _by_signature(head) or (Format.HDF5 if _is_hdf5(file, size) else Format.TEXT)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error
    for signatures, what in _FOREIGN.items():
        if found is Format.TEXT and head.startswith(signatures):
            raise InputError(f"{path} is {what}.")
    return found


def _size_of(path: str) -> int:
    if "\0" in path:
        raise InputError(f"{path!r} is not a path. Give the name of a file.")
    status = Path(path).stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a folder. Give the name of a file.")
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
    if head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
        return Format.MATLAB73
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI") or head.startswith(b"MATLAB 5.0 MAT-file"):
        return Format.MATLAB5
    return None


def _is_hdf5(file: BinaryIO, size: int) -> bool:
    """The signature is at the start, or after a user block of 512, 1024, 2048, … bytes."""
    offset = 0
    while offset < size:
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
        offset = max(512, 2 * offset)
    return False
