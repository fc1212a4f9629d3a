"""Opening a tensor from a file of any supported format, or from an array-like object."""

import contextlib
import os
from collections.abc import Callable, Iterator

from mpiparo.formats.readers import hdf5, matlab, netcdf3, npy, text
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.objects import object_source
from mpiparo.formats.readers.request import Request, reading
from mpiparo.formats.source import Source
from mpiparo.parallel.team import ALONE, Team

__all__ = ["open_tensor"]

# A reader leaves on the stack whatever must stay open while its source is in use.
_READERS: dict[Format, Callable[[Request, contextlib.ExitStack], Source]] = {
    Format.HDF5: hdf5.open_source,
    Format.MATLAB5: matlab.open_v5,
    Format.MATLAB73: matlab.open_v73,
    Format.NETCDF3: netcdf3.open_source,
    Format.NPY: npy.open_npy,
    Format.NPZ: npy.open_npz,
    Format.TEXT: text.open_source,
}


@contextlib.contextmanager
def open_tensor(
    data: object,
    *,
    dataset: str | None = None,
    memory_limit: int | None = None,
    team: Team = ALONE,
    role: str = "the input",
) -> Iterator[Source]:
    """Open a real tensor of at least two modes, to be read box by box.

    Parameters
    ----------
    data
        A path, whose format is told from the content, or anything array-like, which is never
        changed.
    dataset
        The array to take where there are several, or the value column of a table.
    memory_limit
        The most bytes that a tensor may take if its format must be loaded whole.
    team
        The processes, for parallel HDF5. Opening, closing and every `Source.read` of an
        HDF5-based file are then collective. Other inputs ignore it.
    role
        What messages call an input that has no path.

    Raises
    ------
    InputError
        If the input is not such a tensor, or is ambiguous, damaged or too large.
    """
    if not isinstance(data, str | os.PathLike):
        yield object_source(data, Request(role, dataset, memory_limit))
        return
    path = os.fsdecode(data)
    with contextlib.ExitStack() as stack:
        with reading(path):
            source = _READERS[detect(path)](Request(path, dataset, memory_limit, team), stack)
        yield source
