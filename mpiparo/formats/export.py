"""Writing a model in the formats of other tools."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.formats.eem import write_openfluor
from mpiparo.formats.files import PathLike, replacing
from mpiparo.formats.readers.text.table import MODEL_COLUMNS
from mpiparo.model import Axis, Model


def export_model(model: Model, path: PathLike, format: str | None = None) -> None:
    """Write a model in one of `FORMATS`, by default the one that the path's suffix names."""
    write = _WRITERS[export_format(path, format)]
    with replacing(path) as draft:
        write(model, draft)


def export_format(path: PathLike, format: str | None = None) -> str:
    """The format that `export_model` would write."""
    if format is None and (format := _SUFFIXES.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"the name {path} does not tell the format. End it in one of "
            f"{', '.join(_SUFFIXES)}, or give --format."
        )
    if format not in FORMATS:
        raise InputError(f"there is no export format {format!r}. Choose {', '.join(FORMATS)}.")
    return format


def _plain(values: Array) -> Array:
    """Labels as fixed-width strings, which need no pickle."""
    return values.astype(str) if values.dtype.kind not in "iuf" else values


def _write_npz(model: Model, path: Path) -> None:
    arrays: dict[str, Any] = {"weights": model.weights}
    arrays |= {f"factor_{mode}": factor for mode, factor in enumerate(model.factors)}
    if model.axes:
        arrays["mode_names"] = np.array([axis.name or "" for axis in model.axes])
    for mode, axis in enumerate(model.axes):
        if axis.values is not None:
            arrays[f"axis_{mode}"] = _plain(axis.values)
    # Given a name, NumPy would add its suffix to it.
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _cell(items: list[Any]) -> Array:
    cell = np.empty((len(items), 1), object)
    for index, item in enumerate(items):
        cell[index, 0] = item
    return cell


def _matlab_axis(values: Array | None) -> Array:
    if values is None:
        return np.empty((0, 0))
    return values.astype(float) if values.dtype.kind in "iuf" else _cell(_plain(values).tolist())


def _write_mat(model: Model, path: Path) -> None:
    import scipy.io  # Slow to import, and seldom needed.

    variables = {
        "lambda": np.asarray(model.weights, float),
        "U": _cell([np.asarray(factor, float) for factor in model.factors]),
    }
    if model.axes:
        variables["mode_names"] = _cell([axis.name or "" for axis in model.axes])
        variables["axis_values"] = _cell([_matlab_axis(axis.values) for axis in model.axes])
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, oned_as="column")


def _write_ktensor(model: Model, path: Path) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        sizes = " ".join(map(str, model.shape))
        file.write(f"ktensor\n{len(model.shape)}\n{sizes}\n{model.rank}\n")
        np.savetxt(file, model.weights[None], fmt="%.16e")
        for factor in model.factors:
            file.write(f"matrix\n2\n{len(factor)} {model.rank}\n")
            np.savetxt(file, factor, fmt="%.16e")


def inert(cell: str | float) -> str | float:
    """Text that a spreadsheet will not run as a formula."""
    if not isinstance(cell, str):
        return cell
    # Text that already looks so marked gets a further mark, or it would be read back without one.
    bare = cell.lstrip("'")
    formula = bare.startswith(("\t", "\r", "\n")) or bare.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{cell}" if formula else cell


def _write_csv(model: Model, path: Path) -> None:
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write("\ufeff")
        csv.writer(file).writerow(MODEL_COLUMNS)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        weights, axes = model.weights.tolist(), model.axes or (Axis(),) * len(model.factors)
        for mode, (factor, axis) in enumerate(zip(model.factors, axes, strict=True)):
            name = inert(axis.name or "")
            labels = [""] * len(factor) if axis.values is None else _plain(axis.values).tolist()
            rows = enumerate(zip(map(inert, labels), factor.tolist(), strict=True))
            writer.writerows(
                (mode, name, index, label, component, weights[component], loading)
                for index, (label, row) in rows
                for component, loading in enumerate(row)
            )


_WRITERS: dict[str, Callable[[Model, Path], None]] = {
    "npz": _write_npz,
    "mat": _write_mat,
    "ktensor": _write_ktensor,
    "csv": _write_csv,
    "openfluor": write_openfluor,
}
FORMATS = tuple(_WRITERS)
_SUFFIXES = {".npz": "npz", ".mat": "mat", ".csv": "csv"}
_SUFFIXES |= dict.fromkeys((".tns", ".ktns", ".txt"), "ktensor")
