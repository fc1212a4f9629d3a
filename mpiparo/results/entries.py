"""A file of a model's values at chosen entries."""

import csv
import os
from pathlib import PurePath
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.frame import Frame
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, replacing
from mpiparo.results.places import Places, labels_or_positions, named_axes


def write_entries(path: PathLike, frame: Frame, places: Places, values: Array) -> None:
    """As .npy the values alone. As CSV each with its labels, or its indices from 0."""
    with replacing(path) as draft:
        if PurePath(os.fsdecode(path)).suffix.lower() == ".npy":
            with draft.open("wb") as raw:
                np.save(raw, values)
            return
        axes = named_axes(frame)
        names = [inert(str(axis.name)) for axis in axes]
        columns = [map(inert, _cells(frame, places, mode)) for mode in range(len(axes))]
        with draft.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow([*names, "value"])
            writer.writerows(zip(*columns, values.tolist(), strict=True))


def _cells(frame: Frame, places: Places, mode: int) -> list[Any]:
    index = places.indices[:, mode]
    cells = labels_or_positions(frame, mode)[np.maximum(index, 0)].astype(object)
    if mode in places.asked:
        cells[index < 0] = places.asked[mode][index < 0]
    return list(cells.tolist())
