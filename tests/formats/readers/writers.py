"""Each format's own tool, as a function that writes an array to a path."""

import gzip
from functools import partial

import h5py
import netCDF4
import numpy as np
import pyttb
import scipy.io

from tests.formats.readers.common import labelled, save_v73


def hdf5(path, values, userblock_size=None, **options):
    with h5py.File(path, "w", userblock_size=userblock_size) as file:
        file.create_dataset("run/X", data=values, **options)


def linked(path, values):
    """The tensor behind an external link, beside a small matrix."""
    hdf5(path.with_suffix(".0"), values)
    with h5py.File(path, "w") as file:
        file["X"], file["mask"] = h5py.ExternalLink(f"{path.stem}.0", "run/X"), np.eye(2)


def virtual(path, values):
    """A virtual dataset with a file for each slice."""
    layout = h5py.VirtualLayout(values.shape, "f8")
    for index, matrix in enumerate(values):
        hdf5(path.with_suffix(f".{index}"), matrix)
        layout[index] = h5py.VirtualSource(f"{path.stem}.{index}", "run/X", matrix.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("X", layout)


def netcdf(path, values, format, dtype="f8", unlimited=False, fill_value=None, **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in zip("ijk", values.shape, strict=True):
            file.createDimension(name, None if unlimited and name == "i" else size)
        variable = file.createVariable("X", dtype, tuple("ijk"), fill_value=fill_value)
        variable.setncatts(attributes)
        variable[:] = np.ma.array(np.nan_to_num(values), mask=np.isnan(values))


def numpy(path, *arrays, save=np.save, **named):
    with path.open("wb") as file:
        save(file, *arrays, **named)


npz = partial(numpy, save=np.savez)


def matlab(path, compressed=False, **variables):
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, do_compression=compressed)


def frostt(path, values, pack=bytes):
    rows = (f"{i + 1} {j + 1} {k + 1} {x}\n" for (i, j, k), x in np.ndenumerate(values))
    path.write_bytes(pack("".join(rows).encode()))


def table(path, values, **options):
    labelled(values).to_dataframe().to_csv(path, **options)


NETCDF_FORMATS = [
    "NETCDF3_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF4_CLASSIC",
    "NETCDF4",
]
IN_PARTS = {
    "hdf5": hdf5,
    "hdf5-chunked": partial(hdf5, chunks=(1, 2, 3)),
    "hdf5-gzip": partial(hdf5, compression="gzip", shuffle=True),
    "hdf5-big-endian": partial(hdf5, dtype=">f4"),
    "hdf5-integer": partial(hdf5, dtype="u1"),
    "hdf5-user-block": partial(hdf5, userblock_size=1024),
    **{format.lower(): partial(netcdf, format=format) for format in NETCDF_FORMATS},
    "netcdf3-records": partial(netcdf, format="NETCDF3_CLASSIC", dtype="i1", unlimited=True),
    "netcdf4-records": partial(netcdf, format="NETCDF4", unlimited=True),
    "npy": numpy,
    "npy-fortran": lambda path, x: numpy(path, np.asfortranarray(x)),
    "npy-big-endian": lambda path, x: numpy(path, x.astype(">i2")),
    "mat73": lambda path, x: save_v73(path, X=x),
    "mat73-struct": lambda path, x: save_v73(path, s={"name": "run", "inner": {"X": x}}),
    "mat73-cell": lambda path, x: save_v73(path, c=["run", x]),
}
WHOLE_BINARY = {
    "npz": npz,
    "npz-compressed": partial(numpy, save=np.savez_compressed),
    "mat": lambda path, x: matlab(path, X=x),
    "mat-compressed": lambda path, x: matlab(path, compressed=True, X=x),
    "mat-integer": lambda path, x: matlab(path, X=x.astype("i2")),
    "mat-struct": lambda path, x: matlab(path, s={"name": "run", "inner": {"X": x}}),
    "mat-cell": lambda path, x: matlab(path, c=np.array(["run", x], object)),
    "frostt-gzip": partial(frostt, pack=partial(gzip.compress, mtime=0)),
}
TEXT = {
    "toolbox": lambda path, x: pyttb.export_data(pyttb.tensor(x), path),
    "toolbox-sparse": lambda path, x: pyttb.export_data(pyttb.tensor(x).to_sptensor(), path),
    "frostt": frostt,
    "csv": table,
    "tsv": partial(table, sep="\t"),
    "csv-semicolons": partial(table, sep=";", decimal=","),
}
WRITERS = IN_PARTS | WHOLE_BINARY | TEXT
