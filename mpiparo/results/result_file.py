"""The result file. docs/formats.md describes it."""

import dataclasses
import json
import os
from typing import Any

import h5py
import numpy as np

from mpiparo.analysis.diagnostics import Diagnostics, Start
from mpiparo.arrays import Array
from mpiparo.checks import as_path, hdf5_path
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike, replacing
from mpiparo.formats.hdf5 import (
    check_version,
    hdf5_image,
    open_hdf5,
    read_all,
    storable,
    storable_text,
)
from mpiparo.formats.readers.detect import marked_hdf5
from mpiparo.formats.readers.request import reading
from mpiparo.model import Axis
from mpiparo.results.record import FitRecord, joined_axis
from mpiparo.search.records import History
from mpiparo.search.stopping import StopReason
from mpiparo.version import VERSION

# Only a PARAFAC2 result needs the newest, since an earlier release would take it for CP.
FORMAT_VERSION, _CP_VERSION = 3, 2
_SCALARS = ("relative_error", "objective", "n_iter", "method", "layout", "processes", "seconds")


def result_path(path: object) -> str:
    """A name that suits a result."""
    return hdf5_path(path, ", and use `export` for other formats")


def write_result(fit: FitRecord, path: PathLike) -> None:
    """Write a result, replacing any file of that name."""
    image = hdf5_image(lambda file: _fill(file, fit))
    with replacing(result_path(path)) as draft:
        draft.write_bytes(image)


def _fill(file: h5py.File, fit: FitRecord) -> None:
    file.attrs.update({name: getattr(fit, name) for name in _SCALARS})
    file.attrs.update(
        format_version=FORMAT_VERSION if fit.profiles else _CP_VERSION,
        package_version=VERSION,
        stop_reason=str(fit.stop_reason),
        seed=fit.seed if fit.seed < 2**63 else str(fit.seed),
        options=json.dumps(fit.options),
        provenance=json.dumps(fit.provenance),
        diagnostics=json.dumps(dataclasses.asdict(fit.diagnostics)),
        notes=json.dumps(fit.notes),
        warnings=json.dumps(fit.warnings),
    )
    file["weights"] = fit.weights
    for mode, factor in enumerate(fit.factors):
        file[f"factors/{mode}"] = factor
    by_mode = {name: dict(enumerate(getattr(fit, name))) for name in ("slice_errors", "leverage")}
    for name, arrays in (by_mode | {"offsets": fit.offsets, "scales": fit.scales}).items():
        for mode, array in arrays.items():
            file[f"{name}/{mode}"] = array
    for name, array in fit.shared.items():
        file[f"shared/{name}"] = array.astype(np.uint8) if name == "mask" else array
    if fit.set_aside is not None:
        file["set_aside"] = fit.set_aside
    for mode, axis in enumerate(fit.axes):
        _write_axis(file.create_group(f"axes/{mode}"), axis)
    if fit.profiles:
        file["profiles/values"] = np.vstack(fit.profiles)
        file["profiles/lengths"] = [len(own) for own in fit.profiles]
        if (rows := joined_axis(fit.profile_axes, fit.profiles)).values is not None:
            _write_axis(file.create_group("profiles/rows"), rows)
    for field in dataclasses.fields(History):
        file[f"history/{field.name}"] = storable(getattr(fit.history, field.name))
    for field in dataclasses.fields(Start):
        column = np.array([getattr(start, field.name) for start in fit.starts])
        file[f"starts/{field.name}"] = storable(column)


def _write_axis(group: h5py.Group, axis: Axis) -> None:
    if axis.calendar:
        group.attrs["calendar"] = axis.calendar
    if axis.name is not None:
        group.attrs["name"] = storable_text(axis.name)
    if axis.values is not None:
        group["values"] = storable(axis.values)


def _profiles(file: h5py.File) -> dict[str, Any]:
    if "profiles" not in file:
        return {}
    group = file["profiles"]
    ends, rows = np.cumsum(group["lengths"])[:-1], _axis(group.get("rows", file["axes/1"]))
    labels = [None] * (len(ends) + 1) if rows.values is None else np.split(rows.values, ends)
    return {
        "profiles": tuple(np.split(group["values"][()], ends)),
        "profile_axes": tuple(dataclasses.replace(rows, values=own) for own in labels),
    }


def is_result(path: PathLike) -> bool:
    """Whether a file claims to be a result."""
    with marked_hdf5(os.fsdecode(path), "format_version") as file:
        return file is not None and "weights" in file


def read_result(path: PathLike) -> dict[str, Any]:
    """The fields of a result of this or any earlier release."""
    name = as_path("the result", path)
    if not is_result(name):
        raise InputError(f"{name} is not an mpiparo result. Give a file that `decompose -o` wrote.")
    with reading(name), open_hdf5(name) as file:
        attributes = file.attrs
        check_version(name, attributes["format_version"], FORMAT_VERSION)
        order = len(file["factors"])
        diagnostics = json.loads(attributes["diagnostics"])
        diagnostics["degenerate_components"] = tuple(diagnostics["degenerate_components"])
        diagnostics["outliers"] = tuple(map(tuple, diagnostics.get("outliers", ())))
        return dict(
            **_profiles(file),
            slice_errors=tuple(_by_mode(file, "slice_errors").values()),
            offsets=_by_mode(file, "offsets"),
            scales=_by_mode(file, "scales"),
            set_aside=file["set_aside"][()] if "set_aside" in file else None,
            shared={
                key: item[()].astype(bool) if key == "mask" else item[()]
                for key, item in file.get("shared", {}).items()
            },
            weights=file["weights"][()],
            factors=[file[f"factors/{mode}"][()] for mode in range(order)],
            axes=tuple(_axis(file[f"axes/{mode}"]) for mode in range(len(file.get("axes", ())))),
            history=History(**{key: read_all(column) for key, column in file["history"].items()}),
            starts=_starts(file["starts"]),
            diagnostics=Diagnostics(**diagnostics),
            stop_reason=StopReason(attributes["stop_reason"]),
            seed=int(attributes["seed"]),
            options=json.loads(attributes["options"]),
            provenance=json.loads(attributes.get("provenance", "{}")),
            notes=tuple(json.loads(attributes["notes"])),
            warnings=tuple(json.loads(attributes["warnings"])),
            **{key: np.asarray(attributes[key]).item() for key in _SCALARS if key in attributes},
        )


def _by_mode(file: h5py.File, name: str) -> dict[int, Array]:
    return {mode: file[f"{name}/{mode}"][()] for mode in sorted(map(int, file.get(name, ())))}


def _axis(group: h5py.Group) -> Axis:
    values = read_all(group["values"]) if "values" in group else None
    return Axis(group.attrs.get("name"), values, group.attrs.get("calendar"))


def _starts(group: h5py.Group) -> tuple[Start, ...]:
    columns: dict[str, list[Any]] = {key: read_all(item).tolist() for key, item in group.items()}
    columns["stop_reason"] = [StopReason(reason) for reason in columns["stop_reason"]]
    rows = zip(*columns.values(), strict=True)
    return tuple(Start(**dict(zip(columns, row, strict=True))) for row in rows)
