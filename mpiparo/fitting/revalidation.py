"""The arguments with which to fit halves of a result's data as the whole was fitted."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.axes import are_same
from mpiparo.data.frame import Frame
from mpiparo.data.options import COMPANIONS
from mpiparo.data.selection import Position
from mpiparo.errors import InputError
from mpiparo.formats.models import only_for_cp
from mpiparo.objective.spec import was_weighted
from mpiparo.results.record import frame_of
from mpiparo.results.result import Result
from mpiparo.results.result_file import read_result


def as_result(given: object) -> Result | None:
    """None for anything that stands for a rank."""
    if isinstance(given, str | os.PathLike) and os.path.lexists(given):
        given = Result(**read_result(given))
    if isinstance(given, Result) and given.profiles:
        raise only_for_cp("a split-half validation")
    return given if isinstance(given, Result) else None


def remembered(result: Result, given: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for all that is not among those `given`. Not collective."""
    options, frame = result.options, frame_of(result)
    specs = {int(mode): own for mode, own in options.get("constraints", {}).items()}
    found: dict[str, Any] = {
        name: options[name] for name in ("nonneg", "loss", "keep_outliers") if name in options
    }
    found |= {COMPANIONS[name]: _uncut(array, frame) for name, array in frame.shared.items()}
    found |= {
        "rank": result.rank,
        "constraints": specs,
        "ridge": options.get("ridge") or None,
        "center": list(result.offsets),
        "scale": list(result.scales),
        "exclude": {mode: list(map(Position, own)) for mode, own in frame.excluded.items()},
        "reading": frame.reading,
    }
    has_fixed = any(spec.startswith("fixed") for own in specs.values() for spec in own)
    if has_fixed and "constraints" not in given:
        raise InputError("the model has fixed columns. Give all its constraints again.")
    has_weights = COMPANIONS["weights"] in found | dict(given) or "weights_column" in frame.reading
    if was_weighted(options) and not has_weights:
        raise InputError("the model was fitted with entry weights. Give --entry-weights again.")
    return {name: value for name, value in found.items() if name not in given}


def check_fitted_to(result: Result, data: Frame) -> None:
    pairs = ((a.values, b.values) for a, b in zip(result.axes, data.axes, strict=False))
    if result.shape != data.shape or not all(
        a is None or b is None or are_same(a, b) for a, b in pairs
    ):
        raise InputError(
            f"the model is for a {format_shape(result.shape)} tensor, whose shape or labels are "
            f"not those of this {format_shape(data.shape)} one. Give its own data."
        )


def _uncut(array: Array, frame: Frame) -> Array:
    for mode, places in frame.excluded.items():
        if array.shape[mode] > 1:
            array = np.insert(array, np.subtract(places, range(len(places))), 1, axis=mode)
    return array
