"""R's .rda, .RData and .rds files.

rdata parses them. Its conversion would fail on a whole file for one object that it does not know,
so the arrays and data frames are picked from the parsed tree.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import some
from mpiparo.formats.readers.axes import as_text, informative
from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request, damaged, plausibility
from mpiparo.formats.readers.samples import Sample
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.readers.tables.frames import frame_source
from mpiparo.formats.readers.tables.levels import in_own_order
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_DTYPES = {"LGL": bool, "INT": np.int32, "REAL": float, "CPLX": complex, "STR": str}
# The fields of a POSIXlt, and what they count from.
_CLOCK = {"year": ("year", 1900), "mon": ("month", 1), "mday": ("day", 0), "hour": ("hour", 0)}
_CLOCK |= {"min": ("minute", 0), "sec": ("second", 0)}


class _Found(NamedTuple):
    entry: Entry
    open: Callable[[Request], Source]
    is_frame: bool = False


def open_r(request: Request, stack: ExitStack) -> Source:
    """Load an array or a data frame, which may lie in a list or in a slot of an object."""
    with library("rdata", request, "an R file") as rdata:
        root = rdata.parser.parse_data(Path(request.name).read_bytes()).object
        objects = _pairs(root) if _kind(root) == "LIST" else {"": root}
        found = dict(pair for name, node in objects.items() for pair in _search(node, name))
    entries = {name: each.entry for name, each in found.items()}
    frames = [name for name, each in found.items() if each.is_frame]
    wanted, column = request.dataset, None
    if wanted and frames and not any(name.startswith(wanted) for name in found):
        owner, _, column = wanted.rpartition("$")
        plausible = [name for name in found if plausibility(entries[name]) > 1]
        wanted, column = (owner or None, column) if owner or plausible == frames else (wanted, None)

    def open(name: str) -> Source:
        own = dataclasses.replace(request, name=request.describe(name), dataset=column)
        return dataclasses.replace(found[name].open(own), dataset=name or None)

    return chosen_source(
        entries, dataclasses.replace(request, dataset=wanted), open, any_names=True
    )


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _kind(node: Any) -> str:
    return "NILVALUE" if node is None else _resolved(node).info.type.name


def _pairs(node: Any) -> dict[str, Any]:
    """A pairlist, in which R keeps the objects of a workspace and the attributes of an object."""
    pairs = {}
    while _kind(node) == "LIST":
        value, rest = node.value
        if node.tag is not None:
            pairs[as_text(_resolved(node.tag).value.value)] = _resolved(value)
        node = rest
    return pairs


def _texts(node: Any) -> list[str]:
    """A vector as labels, of which NA is empty."""
    if _kind(node) == "STR":
        return [as_text(item.value or b"") for item in node.value]
    return [str(item) for item in node.value] if _kind(node) in _DTYPES else []


def _search(node: Any, name: str) -> Iterator[tuple[str, _Found]]:
    kind, attributes = _kind(node), _pairs(node.attributes)
    if kind in _DTYPES:
        shape = (
            tuple(map(int, attributes["dim"].value)) if "dim" in attributes else (len(node.value),)
        )
        yield name, _Found(Entry(shape, np.dtype(_DTYPES[kind])), functools.partial(_array, node))
    elif kind == "VEC" and "data.frame" in _texts(attributes.get("class")):
        skipped: list[str] = []
        columns = dict(_columns(node, "", skipped))
        shape = max(map(len, columns.values()), default=0), len(columns)
        open = functools.partial(_frame, columns, skipped, attributes.get("row.names"))
        yield name, _Found(Entry(shape, np.dtype(float)), open, is_frame=True)
    elif kind == "VEC" and (eems := _eems(node)):
        entry = Entry((len(eems), *_pairs(eems[0]["x"].attributes)["dim"].value), np.dtype(float))
        yield name, _Found(entry, functools.partial(_eem_samples, eems))
    elif kind == "VEC":
        names = _texts(attributes.get("names")) or [""] * len(node.value)
        for index, (key, item) in enumerate(zip(names, node.value, strict=True), 1):
            own = f"{name}${key}" if key and names.count(key) == 1 else f"{name}[[{index}]]"
            yield from _search(_resolved(item), own.removeprefix("$"))
    elif kind == "S4":
        for slot, item in attributes.items():
            yield from _search(item, f"{name}${slot}".removeprefix("$")) if slot != "class" else ()


def _fields(node: Any) -> dict[str, Any]:
    names = _texts(_pairs(node.attributes).get("names")) if _kind(node) == "VEC" else []
    return dict(zip(names, map(_resolved, node.value if names else ()), strict=True))


def _eems(node: Any) -> list[dict[str, Any]]:
    """The members of an eemlist of eemR or staRdom, each with its own wavelengths."""
    members = [_fields(_resolved(item)) for item in node.value]
    return members if all({"x", "em", "ex", "sample"} <= set(own) for own in members) else []


def _eem_samples(eems: list[dict[str, Any]], request: Request) -> Source:
    samples = []
    for own in eems:
        label, axes = (
            _texts(own["sample"])[0],
            tuple(Axis(k, _numbers(own[k])) for k in ("em", "ex")),
        )
        source = dataclasses.replace(_array(own["x"], request), axes=axes)
        if source.shape != tuple(len(own[k].value) for k in ("em", "ex")):
            raise damaged(request.name, f"the wavelengths of {label!r} do not go with its matrix")
        samples.append(Sample.of(request.describe(label), label, source))
    return stacked(samples, request)


def _numbers(node: Any) -> Array:
    """With NaN for NA."""
    if "integer64" in _texts(_pairs(node.attributes).get("class")):
        # bit64 keeps whole numbers in the bits of doubles, and NA as the least of them.
        whole = np.ma.getdata(node.value).astype(float).view(np.int64)
        is_absent = whole == np.iinfo(np.int64).min
        return np.where(is_absent, np.nan, whole) if is_absent.any() else whole
    return (
        np.ma.filled(node.value.astype(float), np.nan)
        if np.ma.is_masked(node.value)
        else np.asarray(node.value)
    )


def _array(node: Any, request: Request) -> Source:
    attributes = _pairs(node.attributes)
    array = _numbers(node).reshape(tuple(attributes["dim"].value), order="F")
    axes = []
    if _kind(attributes.get("dimnames")) == "VEC":
        dimnames = attributes["dimnames"]
        names = _texts(_pairs(dimnames.attributes).get("names")) or [""] * array.ndim
        for name, labels in zip(names, map(_texts, dimnames.value), strict=True):
            values = in_own_order(np.array(labels), request.name) if labels else None
            axes.append(Axis(name or None, values))
    return array_source(array, "R", axes=informative(axes))


def _columns(frame: Any, prefix: str, skipped: list[str]) -> Iterator[tuple[str, Any]]:
    """The cells of each column. A column may itself be a matrix, as spectra often are."""
    import pandas as pd

    names = _texts(_pairs(frame.attributes).get("names"))
    for name, node in zip(names, map(_resolved, frame.value), strict=True):
        attributes, name = _pairs(node.attributes), prefix + name
        classes = _texts(attributes.get("class"))
        if _kind(node) == "STR":
            yield name, _texts(node)
        elif "POSIXlt" in classes:
            parts = {key: _numbers(own) for key, own in _fields(node).items() if key in _CLOCK}
            fields = {unit: parts[key] + origin for key, (unit, origin) in _CLOCK.items()}
            yield name, pd.to_datetime(pd.DataFrame(fields), errors="coerce").to_numpy()
        elif "data.frame" in classes:
            yield from _columns(node, f"{name}.", skipped)
        elif _kind(node) not in _DTYPES:
            skipped.append(name)
        elif "dim" in attributes:
            matrix = _numbers(node).reshape((attributes["dim"].value[0], -1), order="F")
            yield from ((f"{name}.{k}", cells) for k, cells in enumerate(matrix.T, 1))
        elif "factor" in classes:
            codes = np.nan_to_num(_numbers(node)).astype(int) - 1
            yield name, pd.Categorical.from_codes(codes, _texts(attributes["levels"]))
        elif "Date" in classes or "POSIXct" in classes:
            yield name, pd.to_datetime(_numbers(node), unit="D" if "Date" in classes else "s")
        else:
            yield name, _numbers(node)


def _frame(columns: dict[str, Any], skipped: list[str], row_names: Any, request: Request) -> Source:
    import pandas as pd

    index = _texts(row_names) if _kind(row_names) == "STR" else None
    source = frame_source(pd.DataFrame(columns, index), request)
    note = f"Left out {some(list(map(repr, skipped)))}: lists, not columns of cells."
    return dataclasses.replace(source, notes=(note,) * bool(skipped) + source.notes)
