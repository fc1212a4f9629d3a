"""The fields of a result, on which its file, its summary and its pictures depend."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiparo.analysis.diagnostics import Diagnostics, Start
from mpiparo.analysis.outliers import leverage
from mpiparo.arrays import Array
from mpiparo.axes import are_numbers, as_labels, plain_labels
from mpiparo.data.frame import Frame
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.model import Axis, Model
from mpiparo.search.records import History
from mpiparo.search.stopping import StopReason


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord(Model):
    """A fitted model and the record of its run. `Result` describes the fields to users."""

    relative_error: float
    objective: float = math.nan
    n_iter: int
    stop_reason: StopReason
    history: History
    starts: tuple[Start, ...]
    diagnostics: Diagnostics
    method: str
    layout: str
    processes: int
    seed: int
    seconds: float
    options: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    slice_errors: tuple[Array, ...] = ()
    offsets: Mapping[int, Array] = field(default_factory=dict)
    scales: Mapping[int, Array] = field(default_factory=dict)
    set_aside: Array | None = None
    shared: Mapping[str, Array] = field(default_factory=dict)
    # Only PARAFAC2 has these, for each sample.
    profiles: tuple[Array, ...] = ()
    profile_axes: tuple[Axis, ...] = ()

    @functools.cached_property
    def leverage(self) -> tuple[Array, ...]:
        """For each mode, each slice's influence on the model, from 0 to 1."""
        return tuple(map(leverage, self.factors))


def shifts(fit: FitRecord, mode: int) -> bool:
    """Whether each sample has profiles of its own in a mode, which its factor only stands for."""
    return bool(fit.profiles) and mode == 1


def frame_of(fit: FitRecord) -> Frame:
    steps = Preprocessing(fit.offsets, fit.scales)
    frame = Frame(fit.shape, fit.axes, shared=fit.shared, preprocessing=steps)
    frame = frame.with_described(fit.options)
    if not fit.profiles:
        return frame
    # The options count the input's modes, and PARAFAC2 puts them in its own order.
    first = fit.options["mode"]
    modes = {0: first, 2: 3 - first - fit.options["shifting"]}
    excluded = {own: frame.excluded[n] for own, n in modes.items() if n in frame.excluded}
    return dataclasses.replace(frame, excluded=excluded, excluded_labels={})


def joined_axis(axes: Sequence[Axis], profiles: Sequence[Array]) -> Axis:
    """The rows of all samples, one after another. If only some have labels, the others count."""
    if all(axis.values is None for axis in axes):
        return axes[0]
    pairs = zip(axes, profiles, strict=True)
    labels = [
        np.arange(len(own)) if a.values is None else plain_labels(a.values) for a, own in pairs
    ]
    if not are_numbers(*labels):
        labels = [as_labels([str(label) for own in labels for label in own.tolist()])]
    return dataclasses.replace(axes[0], values=np.concatenate(labels))
