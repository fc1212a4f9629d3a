"""Samples in a list or a dict: arrays, data frames or paths."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from mpiparo.errors import InputError, some
from mpiparo.formats.files import paths_in
from mpiparo.formats.readers.axes import counted, informative
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.objects import labelled_vector
from mpiparo.formats.readers.request import Request, not_a_tensor
from mpiparo.formats.readers.samples import Item, Opener, Sample, folders, load_sample
from mpiparo.formats.readers.samples.families import COMPANION
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.source import Source
from mpiparo.model import Axis

# Attributes of frames, xarray, Arrow and Polars tables, sparse matrices, netCDF and Dask.
_MARKS = ("axes", "coords", "schema", "tocoo", "ncattrs", "compute")


def holds_samples(data: object, ragged: bool = False) -> bool:
    """Whether it is a dict, or a list whose items NumPy could not be trusted to stack."""
    if isinstance(data, Mapping):
        return not any(hasattr(data, name) for name in ("visititems", "data_vars", "tocoo"))
    if not isinstance(data, list | tuple) or not data or np.isscalar(data[0]):
        return isinstance(data, list | tuple) and 0 < len(paths_in(data)) == len(data)
    ragged = ragged and np.ndim(data[0]) > 1
    ragged |= len({np.shape(item) for item in data if getattr(item, "ndim", 0) > 1}) > 1
    return ragged or any(map(_is_labelled, data))


def _is_labelled(item: object) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and not np.isscalar(item[0]) and any(map(_is_labelled, item))
    kinds = os.PathLike | Mapping | h5py.Dataset
    return isinstance(item, kinds) or any(hasattr(item, name) for name in _MARKS)


def listed_source(data: Any, request: Request, open: Opener) -> Source:
    """The samples in the order given; but files are named after themselves, and sorted."""
    if "parts" in request.hints.read_as and not (paths_in(data) or request.hints.borrowed):
        raise InputError("--read-as parts is for files. Join data frames with pandas.concat.")
    if not isinstance(data, Mapping):
        if len(paths := paths_in(data)) == len(data):
            return folders.files_source(paths, request, open)
        items = [Item(x, f"item {k} of {request.name}", _own_name(x)) for k, x in enumerate(data)]
    else:
        by_name = {str(key): item for key, item in data.items()}
        if request.dataset in by_name:
            item = Item(by_name[request.dataset], request.describe(request.dataset), None)
            return _load(item, dataclasses.replace(request, dataset=None), open).in_memory()
        _check_keys(list(by_name), request)
        if all(isinstance(item, list) and item and np.isscalar(item[0]) for item in data.values()):
            raise InputError(
                f"{request.name} is a dict of lists, not of matrices. If those are the columns of "
                "a table, give pandas.DataFrame(data)."
            )
        items = [Item(x, request.describe(str(key)), str(key)) for key, x in data.items()]
    samples = [_load(item, request, open) for item in items]
    if not all(hasattr(item.data, "iloc") for item in items):
        return stacked(samples, request)
    # pandas' default index is a label like any other, once rows have been dropped or shuffled.
    source = stacked([s._replace(axes=counted(s.axes, s.values.shape)) for s in samples], request)
    return dataclasses.replace(source, axes=informative(map(_uncounted, source.axes)))


def _load(item: Item, request: Request, open: Opener) -> Sample:
    if vector := labelled_vector(item.data, item.name):
        return Sample.of(item.name, item.label, vector)
    path = os.fsdecode(item.data) if isinstance(item.data, str | os.PathLike) else None
    return load_sample(item._replace(name=path or item.name), request, open)


def _own_name(item: object) -> str | None:
    name = None if hasattr(item, "columns") else getattr(item, "name", None)
    return None if name is None else str(name)


def _uncounted(axis: Axis) -> Axis:
    plain = axis.values is not None and axis.values.tolist() == list(range(len(axis.values)))
    return Axis() if plain and axis.name is None else axis


def _check_keys(keys: list[str], request: Request) -> None:
    if not keys:
        raise InputError(
            f"{request.name} is an empty dict. Give one with a matrix for each sample."
        )
    if "weights" in keys and {"factors", "factor_0"} & set(keys):
        raise not_a_tensor(request.name)
    companions = [key for key in keys if COMPANION.search(key) or key.startswith("__")]
    if companions and len(companions) < len(keys) and "samples" not in request.hints.read_as:
        raise Doubt(
            f"{request.name} could be a dict of samples, but {companions[0]!r} seems to be none.",
            [Offer("samples")],
            f"To take one item, give --dataset one of: {some(keys, 20)}.",
        )
