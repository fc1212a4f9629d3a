"""The datasets that a group leads to, in its own file and through links into others.

HDF5 opens a link's target with the settings of the file that holds the link, and fails if the
caller has it open with others. So links are followed here.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.axes import as_text

# netCDF 4 stores a variable so if it is named like a dimension but is not its coordinate.
_NON_COORDINATE = "_nc4_non_coord_"
_MOST_LINKS = 16


class BrokenLinkError(InputError):
    """A link whose target cannot be reached."""


def locate(name: str, holder: str, variable: str) -> Path | None:
    """The file that HDF5 would open for a name within `holder`, given its variable of prefixes."""
    target, folder = Path(name), Path(holder).absolute().parent
    places = [target] if target.is_absolute() else []
    relative = Path(target.name) if places else target
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", f"{folder}/").split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), folder, Path(), Path(holder).resolve().parent]
    return next((p for p in places + [f / relative for f in folders] if p.is_file()), None)


def follow(group: h5py.Group, path: str, stack: ExitStack, depth: int = 0) -> Any:
    """The object at a path, or None. Files that had to be opened are left on the stack."""
    item = group["/"] if path.startswith("/") else group
    for part in (part for part in path.split("/") if part not in ("", ".")):
        if not isinstance(item, h5py.Group) or depth > _MOST_LINKS:
            return None
        hidden = _NON_COORDINATE + part
        name = hidden if item.id.links.exists(hidden.encode()) else part
        item = _member(item, name, stack, depth)
    return item


def _member(group: h5py.Group, name: Any, stack: ExitStack, depth: int) -> Any:
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):
        return follow(group, link.path, stack, depth + 1)
    if not isinstance(link, h5py.ExternalLink):
        return link and group[name]
    holder = group.file.filename
    what = f"{as_text(name)!r} in {holder} is a link to {link.path} in {link.filename}"
    if (path := locate(link.filename, holder, "HDF5_EXT_PREFIX")) is None:
        raise BrokenLinkError(f"{what}, and that file is not there. Put it beside {holder}.")
    try:
        file = stack.enter_context(open_hdf5(path))
    except OSError as error:
        raise BrokenLinkError(f"{what}, which cannot be opened: {error}. Copy it again.") from error
    if (item := follow(file, link.path, stack, depth + 1)) is None:
        raise BrokenLinkError(f"{what}, which has no such object. Correct the link.")
    return item


def find_datasets(top: h5py.Group, wanted: str | None, stack: ExitStack) -> dict[str, h5py.Dataset]:
    """The arrays below a group, by the names that `dataset` takes.

    If one is `wanted`, only that, which spares a large file the walk.
    """
    if wanted and isinstance(named := follow(top, wanted, stack), h5py.Dataset):
        return {wanted.removeprefix("/"): named}
    seen = {top}

    def walk(group: h5py.Group, prefix: str) -> Iterator[tuple[str, h5py.Dataset]]:
        for key in group:
            # Within a whole file, what a soft link leads to has a name of its own.
            soft = isinstance(group.get(key, getlink=True), h5py.SoftLink)
            if soft and top.name == "/" and group.file == top.file:
                continue
            if (item := _reach(group, key, wanted, stack)) is None or item in seen:
                continue
            seen.add(item)
            name = prefix + as_text(key).removeprefix(_NON_COORDINATE)
            if isinstance(item, h5py.Group):
                yield from walk(item, f"{name}/")
            elif isinstance(item, h5py.Dataset) and not (item.ndim == 1 and item.is_scale):
                yield name, item

    return dict(walk(top, ""))


def _reach(group: h5py.Group, key: Any, wanted: str | None, stack: ExitStack) -> Any:
    """A broken link may have led to the data, so nothing else may be taken in its place."""
    try:
        return _member(group, key, stack, 0)
    except BrokenLinkError as error:
        if wanted:
            return None
        raise BrokenLinkError(f"{error} Or name another array with --dataset.") from error
