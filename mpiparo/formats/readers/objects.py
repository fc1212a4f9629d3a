"""Tensors given as Python objects. Other packages' types are known by their attributes."""

import numbers
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.axes import plain_labels
from mpiparo.errors import InputError
from mpiparo.formats.readers import hdf5
from mpiparo.formats.readers.axes import axis_values
from mpiparo.formats.readers.dates import model_calendar
from mpiparo.formats.readers.extras import counts
from mpiparo.formats.readers.listed import absent_for, check_inside, listed_source
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request, not_a_tensor
from mpiparo.formats.readers.samples.families import chosen_source
from mpiparo.formats.readers.tables import frames
from mpiparo.formats.source import Source
from mpiparo.model import Axis


def object_source(data: Any, request: Request, stack: ExitStack) -> Source:
    """Present an array-like object, without copying it if it holds an ndarray."""
    if isinstance(data, h5py.Dataset | h5py.Group):
        return hdf5.borrowed_source(data, request, stack)
    if _has(data, "data_vars"):
        return _from_variables(data.data_vars, request)
    if _has(data, "obs_names", "var_names", "layers"):
        return counts.anndata_source(data, request)
    if _has(data, "matrix_data", "ids"):
        return counts.biom_source(data, request)
    if _has(data, "compute", "dask") and not _has(data, "dims"):
        data = data.compute()
    if _has(data, "collect", "collect_schema"):
        data = data.collect()
    if _has(data, "schema", "to_pandas"):
        data = data.to_pandas()
    if frames.is_pandas(data):
        return frames.frame_source(data, request)
    request.expect_one_array()
    if _has(data, "factor_matrices") or _has(data, "weights", "factors"):
        raise not_a_tensor(request.name)
    if _has(data, "dims", "coords", "variable"):
        return _from_labelled(data, request)
    if _has(data, "subs", "vals", "shape"):
        shape = tuple(map(int, data.shape))
        indices = np.reshape(data.subs, (np.size(data.vals), len(shape))).astype(np.intp).T
        check_inside([*indices], shape, request.name)
        return listed_source(request, shape, ([*indices], np.ravel(data.vals)), "sptensor")
    if _is_sparse(data):
        return _from_sparse(data, request)
    if _has(data, "ncattrs", "dimensions"):
        return replace(_from_array(data[...], request), axes=tuple(map(Axis, data.dimensions)))
    if _has(data, "values", "axes", "notes"):
        axes = tuple(
            Axis(a.name, _as_labels(a.values), getattr(a, "calendar", None)) for a in data.axes
        )
        return replace(_from_array(data.values, request), axes=axes, notes=data.notes)
    return _from_array(data.data if _has(data, "ttv", "data") else data, request)


def _as_labels(values: Any) -> Array | None:
    return None if values is None else plain_labels(np.asarray(values))


def _has(data: object, *names: str) -> bool:
    return all(hasattr(data, name) for name in names)


def _is_sparse(data: object) -> bool:
    return _has(data, "tocoo") or _has(data, "asformat", "fill_value")


def _from_sparse(data: Any, request: Request) -> Source:
    """SciPy's, or pydata's, whose `fill_value` says what is absent."""
    data = data.tocoo() if _has(data, "tocoo") else data.asformat("coo")
    absent, entries = (
        absent_for(getattr(data, "fill_value", 0), request.name),
        ([*data.coords], data.data),
    )
    return listed_source(request, tuple(map(int, data.shape)), entries, "sparse array", absent)


def _from_variables(variables: Any, request: Request) -> Source:
    by_name = {str(name): variable for name, variable in variables.items()}
    entries = {name: Entry(variable.shape, variable.dtype) for name, variable in by_name.items()}
    return chosen_source(
        entries, request, lambda name: replace(_from_labelled(by_name[name], request), dataset=name)
    )


def _from_labelled(data: Any, request: Request) -> Source:
    inner = getattr(data, "data", None)
    source = (
        _from_sparse(inner, request) if _is_sparse(inner) else _from_array(data.values, request)
    )
    return replace(source, format="xarray", axes=_axes_of(data))


def _axes_of(data: Any) -> tuple[Axis, ...]:
    axes = []
    for dim, size in zip(data.dims, data.shape, strict=True):
        values = data.coords[dim].values if dim in data.coords else ()
        calendar = model_calendar(getattr(next(iter(values), None), "calendar", ""))
        axes.append(Axis(str(dim), axis_values(values, size), calendar))
    return tuple(axes)


def labelled_vector(data: Any, name: str) -> Source | None:
    """A Series or a DataArray of one mode, which can only be a sample; None for anything else."""
    if getattr(data, "ndim", None) != 1 or frames.is_pandas(data):
        return None
    if _has(data, "iloc"):
        return frames.series_source(data, name)
    if not _has(data, "dims", "coords"):
        return None
    Request(name).check(Entry((1, *data.shape), data.dtype))
    return array_source(data.values, "xarray", axes=_axes_of(data))


def _from_array(data: object, request: Request) -> Source:
    array = _as_array(data, request.name)
    request.check(Entry(array.shape, array.dtype))
    values = np.asarray(array)
    source = array_source(values, "array")
    if not np.ma.is_masked(array):
        return source
    hidden = np.ma.getmaskarray(array)

    def read(box: Box) -> Array:
        return np.where(hidden[box], np.nan, values[box])

    return replace(source, format="masked array", read=read, array=None)


def _as_array(data: object, name: str) -> Array:
    try:
        array = as_numpy(data)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be made an array ({str(error).rstrip('.')}). "
            "Give an array, or nested lists of equal lengths."
        ) from error
    if array.dtype != object:
        return array
    if array.ndim == 0:
        raise InputError(f"{name} is of type {type(data).__name__}. Give an array or a path.")
    items = np.ma.filled(array, 0).flat
    if all(item is None or isinstance(item, numbers.Real) for item in items):
        return np.ma.array(np.ma.filled(array, 0).astype(float), mask=np.ma.getmask(array))
    return array


def as_numpy(item: Any) -> Array:
    """NumPy's own conversion would drop the masks of a list's parts, and fail on torch's."""
    if _has(item, "detach", "to_dense"):
        tensor = item.detach().cpu().to_dense()
        # NumPy lacks bfloat16 and the types of 8 bits.
        narrow = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if narrow else tensor).numpy(force=True)
    if isinstance(item, list | tuple) and _needs_care(item):
        return np.ma.stack([as_numpy(part) for part in item])
    array = np.asanyarray(item)
    # JAX's narrow types are foreign to NumPy, which takes them for records.
    is_narrow = array.dtype.type.__module__.startswith("ml_dtypes")
    return array.astype(np.float32) if is_narrow else array


def _needs_care(item: object) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_needs_care, item))
    return isinstance(item, np.ma.MaskedArray) or hasattr(item, "detach")
