"""Listing the arrays in a MAT-file of version 7.3: HDF5, with every array transposed."""

from typing import Any

import h5py
import numpy as np

from mpiparo.formats.readers.axes import as_text
from mpiparo.formats.readers.matlab.variable import (
    EMPTY,
    OPAQUE,
    Variable,
    Variables,
    from_columns,
    text_rows,
)
from mpiparo.formats.readers.request import Entry

_CLASSDEF = 3


def list_variables(file: h5py.File) -> Variables:
    """Every array in the file, however deeply nested. None is loaded."""
    variables: Variables = {}
    for name, item in file.items():
        # #refs# and #subsystem# hold the contents of cells and objects.
        if not name.startswith("#"):
            _list_item(item, name, variables)
    return variables


def _list_item(item: Any, name: str, variables: Variables) -> None:
    if item.attrs.get("MATLAB_object_decode") == _CLASSDEF:
        variables[name] = OPAQUE
    elif item.attrs.get("MATLAB_empty"):
        variables[name] = EMPTY
    elif "MATLAB_sparse" in item.attrs:
        variables[name] = _sparse(item)
    elif isinstance(item, h5py.Group):
        for field, member in item.items():
            _list_field(member, name, field, variables)
    elif _has_references(item):
        for index, reference in enumerate(np.ravel(item), 1):
            _list_item(item.file[reference], f"{name}{{{index}}}", variables)
    else:
        variables[name] = _dense(item)


def _list_field(member: Any, owner: str, field: str, variables: Variables) -> None:
    """A field of an array of structs looks like a cell, but has no class."""
    if _has_references(member) and "MATLAB_class" not in member.attrs:
        for index, reference in enumerate(np.ravel(member), 1):
            _list_item(member.file[reference], f"{owner}({index}).{field}", variables)
    else:
        _list_item(member, f"{owner}.{field}", variables)


def _has_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _dtype(item: Any, stored: np.dtype[Any]) -> np.dtype[Any]:
    if stored.names == ("real", "imag"):
        return np.dtype(complex)
    matlab_class = as_text(item.attrs.get("MATLAB_class", ""))
    return np.dtype({"char": "U1", "logical": "?"}.get(matlab_class, stored))


def _dense(dataset: h5py.Dataset) -> Variable:
    entry = Entry(dataset.shape[::-1], _dtype(dataset, dataset.dtype))
    if entry.dtype.kind == "U":
        return Variable(entry, lambda: text_rows(dataset[()].T))
    return Variable(entry, lambda: dataset[()].T, dataset)


def _sparse(group: h5py.Group) -> Variable:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    if "data" not in group:
        return Variable(Entry(shape, np.dtype(float)), lambda: np.zeros(shape))
    return Variable(
        Entry(shape, _dtype(group, group["data"].dtype)),
        lambda: from_columns(shape, group["ir"][()], group["jc"][()], group["data"][()]),
    )
