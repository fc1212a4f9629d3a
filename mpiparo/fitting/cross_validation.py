"""How well a model of some entries predicts the others. Collective, and the same everywhere."""

import math

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.dense import Dense
from mpiparo.data.distribution import Distributed
from mpiparo.kernels.packing import pack
from mpiparo.objective.judging import as_lossy, under_loss
from mpiparo.objective.losses import Loss
from mpiparo.objective.losses.poisson import FLOOR
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.screening import HeavyTailed
from mpiparo.results.result import Result

# As a share of the mean count.
_LEAST_RATE = 0.01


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
    judged, part = (_judged(data, loss, found) for data in (whole, training))
    scales = part.scales(*_packed(part, found))
    if loss.needs_positive_model:
        # One count at a rate of zero would outweigh all the others.
        scales = scales * _LEAST_RATE / FLOOR
    hidden = _total_loss(judged, found, scales) - _total_loss(part, found, scales)
    mean = max(0, hidden) / (judged.total_weight - part.total_weight)
    return whole.world.broadcast(_shown(part, mean, scales))


def mean_loss(data: Distributed, loss: Loss, found: Result) -> float:
    """The weighted mean of the loss over the fitted entries."""
    judged = _judged(data, loss, found)
    scales = judged.scales(*_packed(judged, found))
    mean = _total_loss(judged, found, scales) / judged.total_weight
    return data.world.broadcast(_shown(judged, mean, scales))


def _judged(data: Distributed, loss: Loss, found: Result) -> Lossy:
    """Outliers would rule any convex loss, and each rank sets other entries aside."""
    tensor = as_lossy(data.tensor, loss, data.entry_weights)
    return tensor if found.set_aside is None else HeavyTailed.of(tensor)


def _shown(tensor: Lossy, mean: float, scales: Array) -> float:
    """In the data's units. Student's t gives about the variance of the noise."""
    with np.errstate(over="ignore", under="ignore"):
        if isinstance(tensor, HeavyTailed):
            return float(np.ldexp(tensor.deviation(mean, scales.item()), tensor.exponent) ** 2)
        return float(np.ldexp(mean, tensor.loss.degree * tensor.exponent))


def _packed(tensor: Dense, found: Result) -> tuple[Array, Array]:
    return tensor.from_data_units(found.weights)[None], pack([f.T for f in found.factors])[None]


def _total_loss(tensor: Lossy, found: Result, scales: Array) -> float:
    return float(tensor.total_loss(*_packed(tensor, found), scales, np.float64)[0])
