"""Reading a CP model, to serve as a start, from a file or from another package's object."""

import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.matlab import conventions, v5, v73
from mpiparo.formats.readers.matlab.variable import Variable, Variables
from mpiparo.formats.readers.npy import Archive
from mpiparo.formats.readers.objects import as_numpy
from mpiparo.formats.readers.request import Request, damaged, reading
from mpiparo.formats.readers.text import toolbox
from mpiparo.formats.readers.text.document import Document, read_document
from mpiparo.formats.readers.text.layout import find_layout
from mpiparo.formats.readers.text.sheet import Sheet
from mpiparo.formats.readers.text.table import MODEL_COLUMNS
from mpiparo.formats.readers.text.words import Words
from mpiparo.model import Model

# Weights, or None for ones, and factors; neither checked yet.
_Parts: TypeAlias = tuple[Any, Sequence[Any]]
_USES = "a start, a comparison or a full tensor"


def read_model(start: object) -> Model:
    """A checked float64 copy of the weights and factors of a model.

    Parameters
    ----------
    start
        The path of a result, an export, a Tensor Toolbox or GenTen ktensor in text, or a MAT-file
        with a ktensor or a cell of factors. Or an object: a `Model`, TensorLy's `CPTensor`,
        pyttb's `ktensor`, a pair `(weights, factors)` whose weights may be None, or a list of
        factor matrices.
    """
    if not isinstance(start, str | os.PathLike):
        return _checked(*_from_object(start), name="the start")
    path = os.fsdecode(start)
    with reading(path):
        reader = _READERS.get(detect(path))
        if reader is None:
            raise _no_model(path)
        return _checked(*reader(path), name=path)


def only_for_cp(what: str) -> InputError:
    return InputError(
        f"{what} needs a CP model, and does not support PARAFAC2. Use the result's own tables, "
        "pictures, report and `project`, or its `to_slices`."
    )


def refuse_parafac2(model: object) -> None:
    """Ours and TensorLy's have weights and factors too, which would pass for those of CP."""
    if getattr(model, "profiles", ()) or hasattr(model, "projections"):
        raise only_for_cp(_USES)


def _no_model(path: str) -> InputError:
    return InputError(
        f"{path} holds no CP model. Give an mpiparo result or export, a Tensor Toolbox ktensor, "
        "or a MAT-file with a cell of factor matrices."
    )


def _from_object(start: Any) -> _Parts:
    if isinstance(inner := getattr(start, "result", None), Model):
        start = inner
    refuse_parafac2(start)
    for attribute in "factor_matrices", "factors":
        if hasattr(start, attribute) and hasattr(start, "weights"):
            return start.weights, getattr(start, attribute)
    if not isinstance(start, list | tuple):
        raise InputError(
            f"the start is of type {type(start).__name__}, not a CP model. Give a result, a path, "
            "a pair (weights, factors), or a list of factor matrices."
        )
    if len(start) == 2 and _depth(start[1]) > 2:
        return start[0], start[1]
    return None, start


def _depth(item: Any) -> int:
    """The number of indices that reach a number, in sequences that may be ragged."""
    if isinstance(item, list | tuple):
        return 1 + _depth(item[0]) if item else 1
    return getattr(item, "ndim", 0)


def _checked(weights: Any, factors: Sequence[Any], name: str) -> Model:
    matrices = [_real(factor, f"factor {mode} of {name}") for mode, factor in enumerate(factors)]
    if len(matrices) < 2:
        raise InputError(f"{name} has fewer than 2 factors. Give one matrix for each mode.")
    shapes = [matrix.shape for matrix in matrices]
    if any(len(shape) != 2 or 0 in shape or shape[1:] != shapes[0][1:] for shape in shapes):
        found = ", ".join(format_shape(shape) or "scalar" for shape in shapes)
        raise InputError(
            f"the factors of {name} have the shapes {found}. "
            "Give matrices that all have a row per index and a column per component."
        )
    rank = shapes[0][1]
    vector = np.ones(rank) if weights is None else _real(weights, f"the weights of {name}")
    if vector.size != rank or vector.squeeze().ndim > 1:
        raise InputError(
            f"{name} has {format_shape(vector.shape) or 1} weights for {rank} components. "
            "Give one weight for each column of the factors."
        )
    return Model(vector.ravel(), matrices)


def _real(values: Any, what: str) -> Array:
    try:
        array = np.asarray(as_numpy(values))
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot make an array of {what}. Give rows of equal length.") from error
    if array.dtype.kind not in "biuf":
        found = "complex numbers" if array.dtype.kind == "c" else "something other than numbers"
        raise InputError(f"found {found} in {what}. Give real numbers.")
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise InputError(f"found a missing or infinite value in {what}. Give finite numbers.")
    return np.array(array, dtype=np.float64, order="C")


def _numbered(arrays: Mapping[str, Any], prefix: str, path: str) -> list[Array]:
    """The arrays named by a prefix and 0, 1, 2, …"""
    found = {name for name in arrays if name.startswith(prefix) and name[len(prefix) :].isdecimal()}
    if not found:
        raise _no_model(path)
    names = [f"{prefix}{mode}" for mode in range(len(found))]
    for mode, name in enumerate(names):
        if name not in found:
            raise damaged(path, f"it lacks factor {mode}")
    return [np.asarray(arrays[name]) for name in names]


def _from_result(path: str) -> _Parts:
    with open_hdf5(path) as file:
        if "weights" not in file or "factors" not in file:
            raise _no_model(path)
        if "profiles" in file:
            raise only_for_cp(_USES)
        return file["weights"][()], _numbered(file["factors"], "", path)


def _from_npz(path: str) -> _Parts:
    with zipfile.ZipFile(path) as file:
        arrays = Archive(file, Request(path))
        factors = _numbered(arrays, "factor_", path)
        return arrays.get("weights"), factors


def _from_v73(path: str) -> _Parts:
    with open_hdf5(path) as file:
        return _from_variables(v73.list_variables(file), path)


def _from_variables(variables: Variables, path: str) -> _Parts:
    cells = conventions.factor_cells(variables)
    # An export's own axes are a cell of columns too.
    cells.pop("axis_values", None)
    weighted = [cell for cell in cells if conventions.weights_of(variables, cell)]
    if not cells:
        raise _no_model(path)
    if len(choices := weighted or list(cells)) > 1:
        raise InputError(
            f"{path} holds several models: {', '.join(choices)}. Save one in a file of its own."
        )
    weights = conventions.weights_of(variables, choices[0])
    factors = [_load(variables[name]) for name in cells[choices[0]]]
    return _load(variables[weights]) if weights else None, factors


def _load(variable: Variable) -> Array:
    """A variable's values. Complex ones are refused by their type, so they are not read."""
    return np.empty(0, complex) if variable.entry.dtype.kind == "c" else variable.load()


def _from_text(path: str) -> _Parts:
    document = read_document(Request(path))
    words = Words(document)
    if (heading := toolbox.take_heading(words)) is None:
        return _from_csv(document)
    if heading.kind != "ktensor":
        raise _no_model(path)
    return toolbox.read_ktensor(words)


def _from_csv(document: Document) -> _Parts:
    try:
        layout = find_layout(document)
    except InputError as error:
        raise _no_model(document.name) from error
    if layout.names != MODEL_COLUMNS:
        raise _no_model(document.name)
    sheet = Sheet(document, layout)
    names = "mode", "index", "component", "weight", "loading"
    table = np.array([sheet.numbers(MODEL_COLUMNS.index(name)) for name in names])
    table = table[:, np.lexsort(table[2::-1])]
    modes, starts = np.unique(table[0], return_index=True)
    rank = len(np.unique(table[2]))
    parts = np.split(table, starts[1:], axis=1)
    for mode, part in zip(range(len(modes)), parts, strict=True):
        expected = np.indices((part.shape[1] // rank, rank)).reshape(2, -1)
        if (part[0] != mode).any() or not np.array_equal(part[1:3], expected):
            raise damaged(document.name, f"mode {mode} has not one row per index and component")
    weights = table[3].reshape(-1, rank)
    if not np.array_equal(weights[1:], weights[:-1], equal_nan=True):
        raise damaged(document.name, "the rows of one component differ in their weight")
    return weights[0], [part[4].reshape(-1, rank) for part in parts]


_READERS: dict[Format, Callable[[str], _Parts]] = {
    Format.HDF5: _from_result,
    Format.MATLAB5: lambda path: _from_variables(v5.list_variables(path), path),
    Format.MATLAB73: _from_v73,
    Format.NPZ: _from_npz,
    Format.TEXT: _from_text,
}
