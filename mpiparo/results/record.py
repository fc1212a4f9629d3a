"""The fields of a result, on which its file, its summary and its pictures depend."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mpiparo.analysis.diagnostics import Diagnostics, Start
from mpiparo.analysis.outliers import leverage
from mpiparo.arrays import Array
from mpiparo.data.frame import Frame
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.model import Model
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

    @functools.cached_property
    def leverage(self) -> tuple[Array, ...]:
        """For each mode, each slice's influence on the model, from 0 to 1."""
        return tuple(map(leverage, self.factors))


def frame_of(fit: FitRecord) -> Frame:
    steps = Preprocessing(fit.offsets, fit.scales)
    frame = Frame(fit.shape, fit.axes, shared=fit.shared, preprocessing=steps)
    return frame.with_described(fit.options)
