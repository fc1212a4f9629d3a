"""How well a model of some entries predicts the others. Collective, and the same everywhere."""

import math

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import pack
from mpiparo.results.result import Result
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.distribution import Distributed
from mpiparo.tensors.judging import as_lossy, under_loss
from mpiparo.tensors.losses import Loss
from mpiparo.tensors.lossy import Lossy


def held_out_error(whole: Distributed, training: Distributed, loss: Loss, found: Result) -> float:
    """The relative error on the entries that `training` lacks."""
    judged = under_loss(whole.tensor, loss, whole.entry_weights)
    model = _packed(judged, found)
    overall = float(judged.plain_errors(*model, judged.errors(*model, dtype=np.float64))[0])
    seen = (training.tensor.norm / whole.tensor.norm) ** 2
    squares = max(0, overall**2 - seen * found.relative_error**2)
    return whole.world.broadcast(math.sqrt(squares / (1 - seen)))


def held_out_loss(whole: Distributed, training: Distributed, loss: Loss, found: Result) -> float:
    """The weighted mean of the loss over those entries."""
    judged, part = (as_lossy(data.tensor, loss, whole.entry_weights) for data in (whole, training))
    hidden = _total_loss(judged, found, part) - _total_loss(part, found, part)
    return whole.world.broadcast(max(0, hidden) / (judged.total_weight - part.total_weight))


def mean_loss(data: Distributed, loss: Loss, found: Result) -> float:
    """The weighted mean of the loss over the fitted entries."""
    judged = as_lossy(data.tensor, loss, data.entry_weights)
    return data.world.broadcast(_total_loss(judged, found, judged) / judged.total_weight)


def _packed(tensor: Dense, found: Result) -> tuple[Array, Array]:
    return tensor.from_data_units(found.weights)[None], pack([f.T for f in found.factors])[None]


def _total_loss(tensor: Lossy, found: Result, fitted: Lossy) -> float:
    """At the scale that the misfit has on the `fitted` entries."""
    scales = fitted.scales(*_packed(fitted, found))
    return float(tensor.objective(tensor.errors_at(*_packed(tensor, found), scales, np.float64))[0])
