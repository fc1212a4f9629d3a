"""What MATLAB toolboxes mean by certain groups of fields."""

import itertools
import math
import operator
from collections.abc import Callable

import numpy as np

from mpiparo.arrays import Array, Shape, format_shape
from mpiparo.formats.readers.axes import axis_values, informative, loose_axes
from mpiparo.formats.readers.matlab.variable import EMPTY, Variable, Variables
from mpiparo.formats.readers.request import Entry, Request, damaged
from mpiparo.formats.source import Entries
from mpiparo.model import Axis


def join_sptensors(variables: Variables, request: Request) -> Variables:
    """Replace the fields of each Tensor Toolbox sptensor by the tensor that they describe."""
    joined = dict(variables)
    for owner in [name.removesuffix(".subs") for name in variables if name.endswith(".subs")]:
        names = [f"{owner}.{field}" for field in ("subs", "vals", "size")]
        if all(name in variables for name in names):
            subs, vals, size = map(joined.pop, names)
            joined[owner] = _sptensor(subs, vals, tuple(map(int, size.load().flat)), request)
    return joined


def _sptensor(subs: Variable, vals: Variable, shape: Shape, request: Request) -> Variable:
    def listed() -> Entries:
        indices = subs.load().reshape(-1, len(shape))
        if not ((indices >= 1) & (indices <= shape)).all():
            raise damaged(request.name, "a subscript of its sptensor is out of range")
        return [*indices.T.astype(np.intp) - 1], vals.load().ravel()

    entry = Entry(shape, np.result_type(vals.entry.dtype, float))
    return Variable(entry, EMPTY.load, listed=listed)


def fold(variables: Variables) -> Variables:
    """Give each matrix X that the N-way toolbox has unfolded the shape in its DimX."""
    folded = dict(variables)
    for name, (entry, load, _, listed) in variables.items():
        shape = _stated_shape(variables, name) if len(entry.shape) == 2 and not listed else ()
        rows = itertools.accumulate(shape, operator.mul)
        if len(shape) > 2 and math.prod(shape) == math.prod(entry.shape) and entry.shape[0] in rows:
            folded[name] = _folded(load, entry._replace(shape=shape))
    return folded


def _folded(load: Callable[[], Array], entry: Entry) -> Variable:
    return Variable(entry, lambda: load().reshape(entry.shape, order="F"))


def _stated_shape(variables: Variables, name: str) -> Shape:
    owner = _owner(name)
    for prefix in "Dim", "dim":
        sizes = variables.get(f"{owner}{prefix}{name.removeprefix(owner)}")
        if sizes and sizes.entry.dtype.kind in "iuf" and math.prod(sizes.entry.shape) < 64:
            values = sizes.load().ravel()
            if ((values >= 1) & (values < 2**53) & (values == np.floor(values))).all():
                return tuple(map(int, values))
    return ()


def _folding_note(variables: Variables, name: str) -> tuple[str, ...]:
    """What became of a shape that is stated beside an array."""
    stated, shape = _stated_shape(variables, name), variables[name].entry.shape
    if len(stated) > 2 and len(shape) == 2:
        return (f"{name!r} was left a matrix, though {format_shape(stated)} is stated beside it.",)
    note = f"{name!r} has the shape that is stated beside it, as in the N-way toolbox."
    return (note,) if len(stated) > 2 and stated == shape else ()


def find_axes(variables: Variables, name: str) -> tuple[tuple[Axis, ...], tuple[str, ...]]:
    """The axes of an array, and notes on what was taken from the variables beside it."""
    owner = _owner(name)
    if name == f"{owner}data" and (axes := _dataset_axes(variables, name)):
        return axes, ()
    beside = {
        other.removeprefix(owner): variable.entry
        for other, variable in variables.items()
        if other != name and _owner(other) == owner and not other.endswith("}")
    }
    shape = variables[name].entry.shape
    axes, notes = loose_axes(shape, beside, lambda key: variables[owner + key].load())
    return axes, _folding_note(variables, name) + notes


def _owner(name: str) -> str:
    """The struct that a variable lies in, with its dot; empty at the top level."""
    return name[: name.rfind(".") + 1]


def _dataset_axes(variables: Variables, name: str) -> tuple[Axis, ...]:
    """The axes of the `data` of a PLS_Toolbox dataset object.

    Its `axisscale` and `label` are cells with a row per mode: the values, then their name.
    """
    shape = variables[name].entry.shape

    def cell(field: str, index: int) -> Array:
        variable = variables.get(f"{_owner(name)}{field}{{{index + 1}}}")
        usable = variable is not None and variable.entry.dtype.kind in "iufU"
        return variable.load().ravel() if variable and usable else np.empty(0)

    axes = []
    for mode, size in enumerate(shape):
        values = [axis_values(cell(field, mode), size) for field in ("axisscale", "label")]
        titles = [cell(field, len(shape) + mode) for field in ("axisscale", "label")]
        names = [str(title[0]) for title in (*titles, cell("title", mode)) if _is_name(title)]
        axes.append(Axis(next(iter(names), None), next((v for v in values if v is not None), None)))
    return informative(axes)


def _is_name(text: Array) -> bool:
    return text.dtype.kind == "U" and text.size == 1 and bool(text[0])


def factor_cells(variables: Variables) -> dict[str, list[str]]:
    """The cells that could be a model's factors, with the names of their matrices."""
    cells = {}
    for cell in [name.removesuffix("{1}") for name in variables if name.endswith("{1}")]:
        members = (f"{cell}{{{index}}}" for index in itertools.count(1))
        names = list(itertools.takewhile(variables.__contains__, members))
        entries = [variables[name].entry for name in names]
        matrices = all(e.dtype.kind in "iufc" and len(e.shape) == 2 for e in entries)
        if matrices and len(names) > 1 and all(0 not in e.shape for e in entries):
            cells[cell] = names
    return cells


def weights_of(variables: Variables, cell: str) -> str | None:
    """The name of the weights that lie beside a cell of factors, as in a ktensor."""
    owner = _owner(cell)
    return next((owner + name for name in ("lambda", "weights") if owner + name in variables), None)
