"""Chosen entries of a model: where a file says they are, and a file of their values."""

import csv
import dataclasses
import os
import warnings
from pathlib import PurePath

import numpy as np

from mpiparo.analysis.alignment import matched
from mpiparo.arrays import Array
from mpiparo.checks import as_indices
from mpiparo.errors import InputError, log
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, paths_in, replacing
from mpiparo.formats.hints import Hints
from mpiparo.formats.readers import name_of, open_tensor
from mpiparo.model import Axis, Model


def places_in(at: object, model: Model, dataset: str | None, hints: Hints) -> Array:
    """(n, N) indices: those given, or those of the entries that an input lists."""
    if (bare := _bare_indices(at, len(model.shape))) is not None:
        return as_indices(bare, model.shape)
    hints = dataclasses.replace(hints, duplicates=hints.duplicates or "mean")
    with open_tensor(at, dataset=dataset, hints=hints, role="the entries") as source:
        if source.listing is None:
            raise InputError(
                f"{name_of(at, 'at')} lists no entries. Give a row of {len(model.shape)} indices "
                "for each, coordinates with values, or a long table."
            )
        indices = source.listing.read(slice(0, source.listing.count))[0]
    for note in source.notes:
        log.info("%s", note)
    if not any(axis.values is not None for axis in source.axes) or len(indices) != len(model.shape):
        return as_indices(np.stack(indices, axis=1), model.shape)
    # Numbers in a table stand for positions where the model has no labels.
    ours = zip(model.axes or (Axis(),) * len(model.shape), model.shape, strict=True)
    axes = tuple(
        Axis(a.name, np.arange(size) if a.values is None else a.values) for a, size in ours
    )
    theirs = [
        Axis(a.name, np.arange(n) if a.values is None else a.values)
        for a, n in zip(source.axes, source.shape, strict=True)
    ]
    modes, rows = matched(Model(model.weights, model.factors, axes), source.shape, theirs)
    return np.stack([rows[k][indices[k]] for k in np.argsort(modes)], axis=1)


def _bare_indices(at: object, order: int) -> object:
    """Indices without values. Text counts from 1, as FROSTT does, unless it has a 0."""
    if not paths_in(at):
        return at if isinstance(at, list | tuple | np.ndarray) else None
    path = paths_in(at)[0]
    try:
        if PurePath(path).suffix.lower() == ".npy":
            return np.load(path)
        with warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(
                path, np.int64, delimiter="," if ".csv" in path.lower() else None, ndmin=2
            )
    except (OSError, ValueError, EOFError):
        return None
    if rows.shape[1] != order or not len(rows):
        return None
    base = min(int(rows.min()), 1)
    log.info("The indices in %s count from %d.", path, base)
    return rows - max(base, 0)


def write_entries(path: PathLike, model: Model, places: Array, values: Array) -> None:
    """As .npy the values alone. As CSV each with its labels, or its indices from 0."""
    with replacing(path) as draft:
        if PurePath(os.fsdecode(path)).suffix.lower() == ".npy":
            with draft.open("wb") as raw:
                np.save(raw, values)
            return
        axes = model.axes or (Axis(),) * len(model.shape)
        names = [inert(axis.name or f"mode_{mode}") for mode, axis in enumerate(axes)]
        columns = [
            index.tolist() if axis.values is None else map(inert, axis.values[index].tolist())
            for axis, index in zip(axes, places.T, strict=True)
        ]
        with draft.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow([*names, "value"])
            writer.writerows(zip(*columns, values.tolist(), strict=True))
