"""MATLAB's MAT-files, versions 4 to 7.3."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from mpiparo.arrays import Array, Box
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.detect import Format
from mpiparo.formats.readers.hdf5 import box_reader, check_filters
from mpiparo.formats.readers.listed import listed_source
from mpiparo.formats.readers.matlab import conventions, v4, v5, v73
from mpiparo.formats.readers.matlab.variable import OPAQUE, Variables
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.pyttb import exported_source
from mpiparo.formats.readers.request import Entry, Request, not_a_tensor
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.source import Source

_OBJECT_ADVICE = "In MATLAB, save the numbers as a plain array, such as double(X) or X.data."


def open_v4(request: Request, stack: ExitStack) -> Source:
    """Load the tensor in a file of version 4."""
    return _loaded(v4.list_variables(request.name), request, Format.MATLAB4)


def open_v5(request: Request, stack: ExitStack) -> Source:
    """Load the tensor in a file of version 5."""
    return _loaded(v5.list_variables(request.name), request, Format.MATLAB5)


def open_v73(request: Request, stack: ExitStack) -> Source:
    """Open the tensor in a file of version 7.3, for reading by boxes if it is a plain array."""
    with open_hdf5(request.name) as file:
        variables = _with_conventions(v73.list_variables(file), request)

        def open(name: str) -> Source:
            entry, _, stored, _ = variables[name]
            if stored is None:
                return _load(variables, name, request, Format.MATLAB73)
            check_filters(stored, request.describe(name))
            axes, notes = conventions.find_axes(variables, name)
            return Source(
                shape=entry.shape,
                read=_transposing(stored.__getitem__, entry),
                format=Format.MATLAB73.value,
                dtype=entry.dtype.name,
                dataset=name,
                axes=axes,
                notes=notes,
                sliceable=True,
                grain=stored.chunks and stored.chunks[::-1],
                first_mode_fastest=True,
            )

        source = _chosen(variables, request, open)
        if not source.sliceable:
            return source
        entry, _, stored, _ = variables[source.dataset or ""]
        location = stored.name
    return replace(source, read=_transposing(box_reader(request, location, stack), entry))


def _transposing(read: Callable[[Box], Array], entry: Entry) -> Callable[[Box], Array]:
    return lambda box: read(box[::-1]).T.astype(entry.dtype, copy=False)


def _with_conventions(variables: Variables, request: Request) -> Variables:
    variables = conventions.join_sptensors(variables, request)
    return variables if request.hints.form == "matrix" else conventions.fold(variables)


def _loaded(variables: Variables, request: Request, format: Format) -> Source:
    variables = _with_conventions(variables, request)
    return _chosen(variables, request, lambda name: _load(variables, name, request, format))


def _load(variables: Variables, name: str, request: Request, format: Format) -> Source:
    entry, load, _, listed = variables[name]
    axes, notes = conventions.find_axes(variables, name)
    details: dict[str, Any] = {"dataset": name, "axes": axes, "notes": notes}
    if listed:
        return listed_source(request, entry.shape, listed(), format.value, **details)
    request.check_fits(entry.shape, entry.dtype.itemsize)
    return array_source(load(), format.value, **details)


def _chosen(variables: Variables, request: Request, open: Callable[[str], Source]) -> Source:
    objects = [name for name, variable in variables.items() if variable is OPAQUE]
    entries = {name: v.entry for name, v in variables.items() if v is not OPAQUE}
    if request.dataset in objects or (objects and not entries):
        raise InputError(
            f"{request.describe(request.dataset or objects[0])} is an object that only MATLAB "
            f"can read. {_OBJECT_ADVICE}"
        )
    if request.dataset is None and _holds_only_a_model(variables):
        raise not_a_tensor(request.name)
    exported = exported_source(entries, lambda name: variables[name].load(), request)
    source = exported or chosen_source(entries, request, open)
    if objects and request.dataset is None:
        note = f"Passed over {objects[0]!r}, an object that only MATLAB can read."
        return replace(source, notes=(*source.notes, note))
    return source


def _holds_only_a_model(variables: Variables) -> bool:
    if any(len(variable.entry.shape) > 2 for variable in variables.values()):
        return False
    cells = conventions.factor_cells(variables)
    return any(conventions.weights_of(variables, cell) for cell in cells)
