"""The matrices of instruments.

Horiba and Hitachi put one mode in a header and the other in the first column. Cary gives every
scan a pair of columns, and names the scan after its sample and its wavelength.
"""

import collections
import re

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.numbers import to_number
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.samples import Sample
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.readers.tables.columns import is_monotonic
from mpiparo.formats.readers.tables.levels import in_own_order
from mpiparo.formats.readers.text.cells import trimmed
from mpiparo.formats.readers.text.sheet import Sheet
from mpiparo.formats.source import Source
from mpiparo.model import Axis

_SCAN = re.compile(r"(?P<sample>.*?)(?:[ _]*E[XM])?[ _]*(?P<place>\d+(?:[.,]\d+)?)\D*", re.DOTALL)


def is_paired(row: list[str]) -> bool:
    """Whether a row has a name above every other column."""
    names = trimmed(row)
    named = all(name.strip() and to_number(name) is None for name in names[::2])
    return len(names) > 2 and named and not "".join(names[1::2]).strip()


def labelled_matrix(sheet: Sheet, request: Request, name: str | None) -> Source:
    """With labels in the header and the first column, in their own order."""
    _, *across = sheet.layout.names or []
    request.check_fits((sheet.rows, len(across)))
    array, (labels, codes) = (
        sheet.numbers(1, len(across)).reshape(-1, sheet.rows).T,
        sheet.labels(0),
    )
    rows = Axis(name, in_own_order(np.array(labels)[codes], request.name))
    return _matrix(sheet, array, rows, across)


def _matrix(sheet: Sheet, array: Array, rows: Axis, across: list[str]) -> Source:
    span = f"lines {sheet.layout.skip + 1} to {sheet.layout.stop}"
    note = f"Read as a {format_shape(array.shape)} matrix with labels, from {span}."
    axes = rows, Axis(None, in_own_order(np.array(across), sheet.document.name))
    notes = (*sheet.document.notes, note)
    return array_source(np.ascontiguousarray(array), "matrix", axes=axes, notes=notes, tabular=True)


def paired_scans(sheet: Sheet, request: Request, name: str | None) -> Source | None:
    """A matrix; or several, if the scans' names are those of several samples."""
    names = (sheet.layout.names or [])[::2]
    numbers = sheet.numbers(0, 2 * len(names)).reshape(-1, sheet.rows).T
    places, values = numbers[:, ::2], numbers[:, 1::2]
    given = ~np.isnan(places)
    scans = [place[kept] for place, kept in zip(places.T, given.T, strict=True)]
    if not all(map(is_monotonic, scans)) or not np.isnan(values[~given]).all():
        return None
    axis, rows = np.unique(places[given], return_inverse=True)
    if len(names) == 2 and len(axis) == given.sum():
        return None
    if len(axis) > 2 * len(places):
        raise InputError(
            f"the scans in {request.name} have hardly any positions in common. Interpolate them "
            "to one grid, and save that as a matrix."
        )
    array = np.full((len(axis), len(names)), np.nan)
    array[rows, np.nonzero(given)[1]] = values[given]
    parts = [match for match in map(_SCAN.fullmatch, names) if match]
    endings, groups = [part["place"] for part in parts], collections.defaultdict(list)
    for k, part in enumerate(parts):
        groups[part["sample"]].append(k)
    is_grid = len({(part["sample"], part["place"]) for part in parts}) == len(names)
    if len(set(endings)) == len(names) or not is_grid or min(map(len, groups.values())) < 2:
        return _matrix(
            sheet, array, Axis(name, axis), endings if len(set(endings)) == len(names) else names
        )
    samples = [
        Sample.of(
            request.describe(label),
            label,
            _matrix(sheet, array[:, own], Axis(name, axis), [endings[k] for k in own]),
        )
        for label, own in groups.items()
    ]
    return stacked(samples, request)
