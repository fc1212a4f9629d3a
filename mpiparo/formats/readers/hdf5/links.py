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
from mpiparo.formats.readers.request import Request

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
        item = _member(
            item, hidden if item.id.links.exists(hidden.encode()) else part, stack, depth
        )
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


class Finder:
    """The arrays below a group, by the names that `dataset` takes."""

    def __init__(self, group: h5py.Group, request: Request, stack: ExitStack) -> None:
        self._group, self._request, self._stack = group, request, stack
        self._found: dict[str, h5py.Dataset] = {}

    def dataset(self, name: str) -> h5py.Dataset:
        return self._found[name]

    def datasets(self) -> Iterator[tuple[str, h5py.Dataset]]:
        """The one that is asked for, which spares a large file the walk; or else all."""
        wanted = self._request.dataset
        named = follow(self._group, wanted, self._stack) if wanted else None
        if wanted and isinstance(named, h5py.Dataset):
            self._found[wanted.removeprefix("/")] = named
        else:
            self._walk(self._group, "", {self._group})
        return iter(self._found.items())

    def _walk(self, group: h5py.Group, prefix: str, seen: set[Any]) -> None:
        for key in group:
            # Within a whole file, what a soft link leads to has a name of its own.
            soft = isinstance(group.get(key, getlink=True), h5py.SoftLink)
            if soft and self._group.name == "/" and group.file == self._group.file:
                continue
            item, name = (
                self._reach(group, key),
                prefix + as_text(key).removeprefix(_NON_COORDINATE),
            )
            if item is None or item in seen:
                continue
            seen.add(item)
            if isinstance(item, h5py.Group):
                self._walk(item, f"{name}/", seen)
            elif isinstance(item, h5py.Dataset) and not (item.ndim == 1 and item.is_scale):
                self._found[name] = item

    def _reach(self, group: h5py.Group, key: Any) -> Any:
        """A broken link may have led to the data, so nothing else may be taken in its place."""
        try:
            return _member(group, key, self._stack, 0)
        except BrokenLinkError as error:
            if self._request.dataset:
                return None
            raise BrokenLinkError(f"{error} Or name another array with --dataset.") from error
