"""Opening a tensor from a file of any supported format, from several, or from an object."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator

from mpiparo.defaults import DUPLICATES
from mpiparo.errors import InputError
from mpiparo.formats.files import paths_in
from mpiparo.formats.hints import LAYOUT, NO_HINTS, Hints
from mpiparo.formats.readers import hdf5, matlab, netcdf3, npy, text
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.doubts import Doubt, explained
from mpiparo.formats.readers.extras import arrow, counts, images, r, weights, workbooks, zarr
from mpiparo.formats.readers.objects import object_source
from mpiparo.formats.readers.request import Request, reading
from mpiparo.formats.readers.samples import folders, lists
from mpiparo.formats.source import Source
from mpiparo.parallel.team import ALONE, Team

__all__ = ["name_of", "open_tensor"]


def _open_folder(request: Request, stack: contextlib.ExitStack) -> Source:
    return folders.folder_source(request, _open)


# A reader leaves on the stack whatever must stay open while its source is in use.
_READERS: dict[Format, Callable[[Request, contextlib.ExitStack], Source]] = {
    Format.ANNDATA: counts.open_anndata,
    Format.BIOM: counts.open_biom,
    Format.FEATHER: arrow.open_feather,
    Format.FOLDER: _open_folder,
    Format.HDF5: hdf5.open_source,
    Format.MATLAB4: matlab.open_v4,
    Format.MATLAB5: matlab.open_v5,
    Format.MATLAB73: matlab.open_v73,
    Format.MATRIX_MARKET: counts.open_matrix_market,
    Format.MINC: images.open_minc,
    Format.NETCDF3: netcdf3.open_source,
    Format.NIFTI: images.open_nifti,
    Format.NPY: npy.open_npy,
    Format.NPZ: npy.open_npz,
    Format.PARQUET: arrow.open_parquet,
    Format.R: r.open_r,
    Format.SAFETENSORS: weights.open_safetensors,
    Format.TENX: counts.open_tenx,
    Format.TENX_FOLDER: counts.open_tenx_folder,
    Format.TEXT: text.open_source,
    Format.TIFF: images.open_tiff,
    Format.WORKBOOK: workbooks.open_workbook,
    Format.ZARR: zarr.open_zarr,
}
# The words of `read_as` that suit only some formats, and folders of those.
_ONLY_FOR: dict[str, tuple[tuple[Format, ...], str]] = {
    **dict.fromkeys(LAYOUT, ((Format.TEXT, Format.WORKBOOK), "text and workbooks")),
    **dict.fromkeys(("encoding", "delimiter"), ((Format.TEXT,), "text")),
    "parts": ((Format.TEXT, Format.WORKBOOK, Format.PARQUET), "tables"),
    "files": ((), "folders"),
}


def name_of(data: object, role: str = "the input") -> str:
    """An input, as messages name it. That of a single file or folder is its path."""
    data = _unwrapped(data)
    if isinstance(data, str | os.PathLike):
        return os.fsdecode(data)
    paths = paths_in(data)
    return f"the set of {len(paths)} files from {paths[0]}" if len(paths) > 1 else role


@contextlib.contextmanager
def open_tensor(
    data: object,
    *,
    dataset: str | None = None,
    hints: Hints = NO_HINTS,
    memory_limit: int | None = None,
    team: Team = ALONE,
    role: str = "the input",
    vetted: bool = False,
) -> Iterator[Source]:
    """Open a real tensor of at least two modes, to be read box by box.

    Parameters
    ----------
    data
        A path, whose format is told from the content; anything array-like, which is never
        changed; or a list or dict of either, with one for each sample.
    dataset
        The array to take where there are several, or the value column of a table.
    hints
        What the user has said of an input with several readings.
    memory_limit
        The most bytes that a tensor may take if its format must be loaded whole.
    team
        The processes, for parallel HDF5. Opening, closing and every `Source.read` of an
        HDF5-based file are then collective. Other inputs ignore it.
    role
        What messages call an input that has no path.
    vetted
        Whether another process has just opened it, and checked all of it.

    Raises
    ------
    InputError
        If the input is not such a tensor, or is ambiguous, damaged or too large.
    """
    request = Request(
        name_of(data, role), dataset, memory_limit, team, hints, hints.borrowed, vetted
    )
    open = functools.partial(_open_whole, _unwrapped(data))
    with contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context(open(request))
        except Doubt as doubt:
            raise explained(doubt, request, open) from None
        finally:
            request.forget()
        yield source


@contextlib.contextmanager
def _open_whole(data: object, request: Request) -> Iterator[Source]:
    hints = request.hints
    with _open(data, request) as source:
        if "samples" in hints.read_as and not (source.stacked or hints.borrowed):
            raise InputError(
                f"{request.name} holds no samples to stack. Leave out --read-as samples."
            )
        yield source


def _unwrapped(data: object) -> object:
    """A list of one path stands for that path, as on the command line."""
    return data[0] if isinstance(data, list | tuple) and len(data) == 1 and paths_in(data) else data


@contextlib.contextmanager
def _open(data: object, request: Request) -> Iterator[Source]:
    with contextlib.ExitStack() as stack:
        if isinstance(data, str | os.PathLike):
            with reading(request.name):
                _refuse_idle_words(format := detect(request.name), request)
                source = _READERS[format](request, stack)
        elif lists.holds_samples(data, request.hints.ragged):
            source = lists.listed_source(data, request, _open)
        else:
            _refuse_idle_words(None, request)
            source = object_source(data, request, stack)
        _refuse_idle_hints(source, request)
        yield source


def _refuse_idle_words(format: Format | None, request: Request) -> None:
    for word in () if request.hints.borrowed or format is Format.FOLDER else request.hints.read_as:
        formats, kinds = _ONLY_FOR.get(word.partition("=")[0], ((format,), ""))
        if format not in formats:
            raise InputError(
                f"--read-as {word} is for {kinds}, and not for {request.name}. Leave it out."
            )


def _refuse_idle_hints(source: Source, request: Request) -> None:
    hints = request.hints
    if (hints.absent or hints.duplicates in DUPLICATES) and not (source.listing or source.tabular):
        raise InputError(
            f"--{'absent' if hints.absent else 'duplicates'} is for inputs that list their "
            f"entries, and {request.name} is dense. Leave it out; --missing-value 0 hides zeros."
        )
    if source.tabular or hints.borrowed or (hints.form == "matrix" and len(source.shape) == 2):
        return
    if hints.modes or hints.form or "network" in hints.read_as:
        flag = "--modes" if hints.modes else f"--read-as {hints.form or 'network'}"
        raise InputError(f"{flag} is for tables, and {request.name} is none. Leave it out.")
