"""Matrices of counts: Matrix Market, 10x Genomics, AnnData and BIOM."""

import codecs
import contextlib
import io
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiparo.arrays import Shape
from mpiparo.errors import InputError, some
from mpiparo.formats.hdf5 import open_hdf5
from mpiparo.formats.readers.axes import axis_values
from mpiparo.formats.readers.detect import tenx_file, unzipped
from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.listed import check_inside, listed_source, sparse_matrix_source
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request, damaged
from mpiparo.formats.readers.text.document import read_document
from mpiparo.formats.source import Source
from mpiparo.model import Axis


def open_matrix_market(request: Request, stack: ExitStack) -> Source:
    request.expect_one_array()
    return _source(_market_matrix(request.name, request), request, "Matrix Market")


def _market_matrix(path: str, request: Request) -> Any:
    from scipy.io import mminfo, mmread

    with unzipped(path) as (file, _):
        content = file.read().removeprefix(codecs.BOM_UTF8)
    rows, columns, _, layout, *_ = mminfo(io.BytesIO(content))
    if layout == "array":
        request.check_fits((rows, columns))
    return mmread(io.BytesIO(content))


def open_tenx_folder(request: Request, stack: ExitStack) -> Source:
    """Features are labelled by their identifiers, since their names may repeat."""
    request.expect_one_array()
    matrix, features, barcodes = (
        str(tenx_file(Path(request.name), kind)) for kind in ("matrix", "features", "barcodes")
    )
    labels = {
        name: [line.split("\t")[0] for line in read_document(Request(path)).content.splitlines()]
        for name, path in (("feature", features), ("barcode", barcodes))
    }
    return _source(_market_matrix(matrix, request), request, "10x Genomics", labels)


def open_tenx(request: Request, stack: ExitStack) -> Source:
    """Cell Ranger writes a group `matrix`; before its version 3, a group for each genome."""
    with open_hdf5(request.name) as file:
        groups = [
            name for name, item in file.items() if isinstance(item, h5py.Group) and "indptr" in item
        ]
        if (name := request.dataset or (groups[0] if len(groups) == 1 else "")) not in groups:
            raise InputError(
                f"{request.name} is a 10x file. Give --dataset one of: {some(groups)}."
            )
        group = file[name]
        shape, pointers, rows = (
            tuple(group["shape"][()].tolist()),
            group["indptr"][()],
            group["indices"][()],
        )
        indices = [rows, np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))]
        check_inside(indices, shape, request.name)
        if not len(rows) == len(indices[1]) == len(group["data"]):
            raise damaged(request.name, "its indices do not go with its counts")
        features = group["features/id" if "features" in group else "genes"]
        axes = _axes({"feature": features[()], "barcode": group["barcodes"][()]}, shape, request)
        return listed_source(
            request, shape, (indices, group["data"][()]), "10x Genomics", axes=axes
        )


def open_anndata(request: Request, stack: ExitStack) -> Source:
    """Only the chosen matrix and its labels are loaded."""
    with (
        library("anndata.io", request, "an AnnData file") as anndata,
        contextlib.ExitStack() as own,
    ):
        if Path(request.name).is_dir():
            with library("zarr", request, "an AnnData store") as zarr:
                root = zarr.open_group(request.name, mode="r")
        else:
            root = own.enter_context(open_hdf5(request.name))
        names = [name for name in ("X", "raw/X") if name in root]
        names += [
            f"{key}/{name}" for key in ("layers", "obsm") if key in root for name in root[key]
        ]
        name, notes = _chosen(names, request)
        owners = {"obs": "obs", "var": "raw/var" if name == "raw/X" else "var"}
        labels = {
            key: anndata.read_elem(root[at][root[at].attrs["_index"]]) for key, at in owners.items()
        }
        matrix = anndata.read_elem(root[name])
    return _annotated(matrix, name, labels, notes, request)


def anndata_source(data: Any, request: Request) -> Source:
    """From an AnnData in memory."""
    found = {"X": data.X} if data.X is not None else {}
    found |= {
        f"{key}/{name}": own
        for key in ("layers", "obsm")
        for name, own in getattr(data, key).items()
        if name
    }
    name, notes = _chosen(list(found), request)
    return _annotated(
        found[name], name, {"obs": data.obs_names, "var": data.var_names}, notes, request
    )


def _chosen(names: list[str], request: Request) -> tuple[str, tuple[str, ...]]:
    if (name := (request.dataset or "X").strip("/")) not in names:
        raise InputError(
            f"{request.name} has no {name!r}. Give --dataset one of: {some(names, 20)}."
        )
    others = [other for other in names if other != name]
    return name, (f"Took {name!r}; --dataset chooses {some(others)}.",) * bool(others)


def _annotated(
    matrix: Any, name: str, labels: dict[str, Any], notes: tuple[str, ...], request: Request
) -> Source:
    labels = {"obs": labels["obs"], "": None} if name.startswith("obsm/") else labels
    return _source(matrix, request, "AnnData", labels, dataset=name, notes=notes)


def open_biom(request: Request, stack: ExitStack) -> Source:
    with library("biom", request, "a BIOM table") as biom:
        table = biom.load_table(request.name)
    return biom_source(table, request)


def biom_source(table: Any, request: Request) -> Source:
    request.expect_one_array()
    labels = {name: table.ids(axis=name) for name in ("observation", "sample")}
    return _source(table.matrix_data, request, "BIOM", labels)


def _source(
    matrix: Any, request: Request, format: str, labels: dict[str, Any] | None = None, **details: Any
) -> Source:
    matrix = matrix if hasattr(matrix, "tocoo") else np.asarray(matrix)
    request.check(Entry(matrix.shape, matrix.dtype))
    details["axes"] = _axes(labels, matrix.shape, request) if labels else ()
    if hasattr(matrix, "tocoo"):
        return sparse_matrix_source(request, matrix, format, **details)
    return array_source(matrix, format, **details)


def _axes(labels: dict[str, Any], shape: Shape, request: Request) -> tuple[Axis, ...]:
    axes = []
    for (name, own), size in zip(labels.items(), shape, strict=True):
        if own is not None and len(own) != size:
            raise damaged(request.name, f"it has {len(own)} labels for its {size} {name}s")
        axes.append(Axis(name or None, None if own is None else axis_values(own, size)))
    return tuple(axes)
