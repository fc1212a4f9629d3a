"""MATLAB's MAT-files, versions 5 to 7.3."""

from contextlib import ExitStack
from dataclasses import replace

from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.detect import Format
from mpiparo.formats.readers.hdf5 import box_reader, check_filters
from mpiparo.formats.readers.matlab import conventions, v5, v73
from mpiparo.formats.readers.matlab.variable import OPAQUE, Variables
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Request, not_a_tensor
from mpiparo.formats.source import Source

_OBJECT_ADVICE = "In MATLAB, save the numbers as a plain array, such as double(X) or X.data."


def open_v5(request: Request, stack: ExitStack) -> Source:
    """Load the tensor in a file of version 5."""
    variables = conventions.join_sptensors(v5.list_variables(request.name), request)
    return _loaded(variables, *_choose(variables, request), request, Format.MATLAB5)


def open_v73(request: Request, stack: ExitStack) -> Source:
    """Open the tensor in a file of version 7.3, for reading by boxes unless it is sparse."""
    with open_hdf5(request.name) as file:
        variables = conventions.join_sptensors(v73.list_variables(file), request)
        name, notes = _choose(variables, request)
        entry, _, stored = variables[name]
        if stored is None:
            return _loaded(variables, name, notes, request, Format.MATLAB73)
        check_filters(stored, request.describe(name))
        axes, guessed = conventions.find_axes(variables, name)
        location, chunks = stored.name, stored.chunks
    read = box_reader(request, location, stack)
    return Source(
        shape=entry.shape,
        read=lambda box: read(box[::-1]).T.astype(entry.dtype, copy=False),
        format=Format.MATLAB73.value,
        dtype=entry.dtype.name,
        dataset=name,
        axes=axes,
        notes=notes + guessed,
        sliceable=True,
        grain=chunks[::-1] if chunks else None,
        first_mode_fastest=True,
    )


def _loaded(
    variables: Variables, name: str, notes: tuple[str, ...], request: Request, format: Format
) -> Source:
    entry, load, _ = variables[name]
    request.check_fits(entry.shape, entry.dtype.itemsize)
    axes, guessed = conventions.find_axes(variables, name)
    return array_source(load(), format.value, dataset=name, axes=axes, notes=notes + guessed)


def _choose(variables: Variables, request: Request) -> tuple[str, tuple[str, ...]]:
    if request.dataset is not None and request.dataset not in variables:
        prefixes = tuple(request.dataset + mark for mark in ".({")
        if inside := {name: v for name, v in variables.items() if name.startswith(prefixes)}:
            return _choose(inside, replace(request, dataset=None))
    objects = [name for name, variable in variables.items() if variable is OPAQUE]
    entries = {name: variable.entry for name, variable in variables.items() if name not in objects}
    if request.dataset in objects or (objects and not entries):
        raise InputError(
            f"{request.describe(request.dataset or objects[0])} is an object that only MATLAB "
            f"can read. {_OBJECT_ADVICE}"
        )
    if request.dataset is None and _holds_only_a_model(variables):
        raise not_a_tensor(request.name)
    name, notes = request.choose(entries)
    if objects and request.dataset is None:
        notes += (f"Passed over {objects[0]!r}, an object that only MATLAB can read.",)
    return name, notes


def _holds_only_a_model(variables: Variables) -> bool:
    if any(len(variable.entry.shape) > 2 for variable in variables.values()):
        return False
    cells = conventions.factor_cells(variables)
    return any(conventions.weights_of(variables, cell) for cell in cells)
