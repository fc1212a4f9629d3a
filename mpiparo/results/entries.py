"""A file of a model's values at chosen entries."""

import csv
import os
from pathlib import PurePath

import numpy as np

from mpiparo.arrays import Array
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, replacing
from mpiparo.model import Model
from mpiparo.results.places import named_axes


def write_entries(path: PathLike, model: Model, places: Array, values: Array) -> None:
    """As .npy the values alone. As CSV each with its labels, or its indices from 0."""
    with replacing(path) as draft:
        if PurePath(os.fsdecode(path)).suffix.lower() == ".npy":
            with draft.open("wb") as raw:
                np.save(raw, values)
            return
        axes = named_axes(model)
        names = [inert(str(axis.name)) for axis in axes]
        columns = [
            index.tolist() if axis.values is None else map(inert, axis.values[index].tolist())
            for axis, index in zip(axes, places.T, strict=True)
        ]
        with draft.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow([*names, "value"])
            writer.writerows(zip(*columns, values.tolist(), strict=True))
