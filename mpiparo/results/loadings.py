"""A model's loadings under their labels: tables, the top labels, and Fmax."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiparo.analysis.similarity import arranged_like
from mpiparo.arrays import Array
from mpiparo.axes import are_same, plain_labels
from mpiparo.checks import whole_number
from mpiparo.errors import InputError, extra, printable, some
from mpiparo.formats.readers.dates import as_datetimes
from mpiparo.model import Axis, Model
from mpiparo.results.record import FitRecord, shifts


class Top(NamedTuple):
    """One of the loadings of largest magnitude. `index` is its position in its mode."""

    mode: str
    component: int
    label: Any
    loading: float
    index_: int


def axis_of(model: Model, mode: int) -> Axis:
    return model.axes[mode] if model.axes else Axis()


def mode_keys(model: Model) -> list[str]:
    """Each mode's name; or mode_0, mode_1, … where it has none of its own."""
    names = [axis_of(model, mode).name for mode in range(len(model.shape))]
    taken = [f"mode_{mode}" for mode in range(len(names))]
    return [
        name if name and names.count(name) == 1 and name not in taken else plain
        for name, plain in zip(names, taken, strict=True)
    ]


def labels_of(model: Model, mode: int) -> Array:
    values = axis_of(model, mode).values
    return np.arange(model.shape[mode]) if values is None else plain_labels(np.asarray(values))


def as_frames(model: Model, matrices: Sequence[Array]) -> dict[str, Any]:
    """Matrices like the model's factors, as data frames."""
    pd, frames = extra("pandas", "tables", "a table"), {}
    for mode, (key, matrix) in enumerate(zip(mode_keys(model), matrices, strict=True)):
        labels = labels_of(model, mode)
        dates = None if axis_of(model, mode).calendar else as_datetimes(labels)
        index = pd.Index(labels if dates is None else dates, name=key)
        frames[key] = pd.DataFrame(
            matrix.copy(), index, pd.RangeIndex(model.rank, name="component")
        )
    return frames


def largest(column: Array, count: int) -> Array:
    """The positions of the entries of largest magnitude, in that order."""
    sizes = -np.abs(column)
    near = np.flatnonzero(
        sizes <= np.partition(sizes, min(count, len(sizes)) - 1)[min(count, len(sizes)) - 1]
    )
    return near[np.argsort(sizes[near], kind="stable")][:count]


def top_rows(model: FitRecord, count: object) -> list[Top]:
    rows, most = [], whole_number("n", count, 1)
    for mode, (key, factor) in enumerate(zip(mode_keys(model), model.factors, strict=True)):
        if shifts(model, mode):
            continue
        labels = labels_of(model, mode)
        for component, column in enumerate(factor.T):
            places = largest(column, most)
            found = zip(
                labels[places].tolist(), column[places].tolist(), places.tolist(), strict=True
            )
            rows += [Top(key, component, *each) for each in found]
    return rows


def top_records(
    model: FitRecord, count: object, errors: Sequence[Array] = ()
) -> list[dict[str, Any]]:
    """As plain data, with any standard errors."""
    records, keys = [], mode_keys(model)
    for row in top_rows(model, count):
        records.append(dict(zip(("mode", "component", "label", "loading"), row, strict=False)))
        if errors:
            own = errors[keys.index(row.mode)]
            records[-1]["standard_error"] = float(own[row.index_, row.component])
    return records


def as_text(records: list[dict[str, Any]]) -> str:
    """In columns, with text to the left and numbers to the right."""
    cells = [list(records[0])]
    for record in records:
        cells.append(
            [
                f"{value:.4g}"
                if isinstance(value, float) and name != "label"
                else printable(" ".join(str(value).split()))
                for name, value in record.items()
            ]
        )
    widths = [min(40, max(map(len, column))) for column in zip(*cells, strict=True)]
    sides = ["<" if name in ("mode", "label") else ">" for name in cells[0]]
    forms = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, forms)) for row in cells)


def aligned(fit: FitRecord, other: Model) -> dict[str, Any]:
    """The fields that change if a fit's components take the order and signs of another model's."""
    order = len(fit.shape)
    if len(other.shape) != order:
        raise InputError(
            f"the models have {order} and {len(other.shape)} modes. Give models of like data."
        )
    pairs = [(axis_of(fit, n).values, axis_of(other, n).values) for n in range(order)]
    shared = [
        mode
        for mode, (ours, theirs) in enumerate(pairs)
        if fit.shape[mode] == other.shape[mode]
        and (ours is None or theirs is None or are_same(ours, theirs))
    ]
    if not shared:
        raise InputError("the models have no mode with the same size and labels, to align them by.")
    model, places = arranged_like(fit, other, shared)
    options = dict(fit.options)
    for name in {"penalty_rates", "shrinkage_rates"} & options.keys():
        options[name] = np.array(options[name])[..., places].tolist()
    cancelling = np.flatnonzero(np.isin(places, fit.diagnostics.degenerate_components)).tolist()
    diagnostics = dataclasses.replace(fit.diagnostics, degenerate_components=tuple(cancelling))
    former = some(places.tolist(), 20)
    note = f"Aligned with another model. Any warnings count the components as {former}."
    changed = {"weights": model.weights, "factors": model.factors, "notes": (*fit.notes, note)}
    return changed | {"options": options, "diagnostics": diagnostics}


def fmax(fit: FitRecord, mode: int) -> Array:
    """For each sample, each component at its peak in all other modes, in the data's units."""
    if fit.offsets:
        raise InputError(
            "a centred model has no Fmax, since its zero is lost. Fit without --center."
        )
    scores = np.tile(fit.weights, (fit.shape[mode], 1))
    for n, factor in enumerate(fit.factors):
        own = factor * np.reshape(fit.scales.get(n, 1.0), (-1, 1))
        scores *= own if n == mode else np.take_along_axis(own, np.abs(own).argmax(axis=0)[None], 0)
    return scores
