"""How well a model of some entries predicts the others. Collective over the data's team."""

import math

import numpy as np

from mpiparo.data.tensor import TensorData
from mpiparo.objective.evaluation import entry_by_entry, under_loss
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.losses.poisson import FLOOR
from mpiparo.objective.losses.squares import SQUARES, Loss
from mpiparo.objective.screening import HeavyTailed
from mpiparo.results.result import Result

# As a share of the mean count.
_LEAST_RATE = 0.01


def scores(
    whole: TensorData, training: TensorData | None, loss: Loss, found: Result, partial: Result
) -> dict[str, float | None]:
    """The figures of `RankSummary`, for a fit to all entries and a `partial` one to `training`."""
    figures = {
        "held_out_error": _held_out_error(whole, training, loss, partial) if training else None
    }
    if loss != SQUARES or whole.is_weighted:
        figures["mean_loss"] = _mean_loss(whole, None, loss, found)
        figures["held_out_loss"] = _mean_loss(whole, training, loss, partial) if training else None
    return figures


def _held_out_error(whole: TensorData, training: TensorData, loss: Loss, found: Result) -> float:
    datafit = under_loss(whole, loss)
    model = datafit.packed(found)
    overall = float(datafit.relative_errors(*model, datafit.errors(*model, np.float64))[0])
    seen = (training.norm / whole.norm) ** 2
    return math.sqrt(max(0, overall**2 - seen * found.relative_error**2) / (1 - seen))


def _mean_loss(whole: TensorData, training: TensorData | None, loss: Loss, found: Result) -> float:
    """The weighted mean over the entries that any `training` data lacks."""

    def datafit(data: TensorData) -> GeneralLoss:
        # Outliers would rule any convex loss, and each rank sets other entries aside.
        plain = entry_by_entry(data, loss)
        return plain if found.set_aside is None else HeavyTailed.replacing(plain)

    def total(on: GeneralLoss) -> float:
        return float(on.total_loss(*on.packed(found), scales, np.float64)[0])

    everything = datafit(whole)
    fitted = datafit(training) if training else everything
    scales = fitted.scales(*fitted.packed(found))
    if training is None:
        mean = total(everything) / everything.total_weight
    else:
        if loss.needs_positive_model:
            # One count at a rate of zero would outweigh all the others.
            scales = scales * _LEAST_RATE / FLOOR
        hidden = total(everything) - total(fitted)
        mean = max(0, hidden) / (everything.total_weight - fitted.total_weight)
    with np.errstate(over="ignore", under="ignore"):
        return fitted.mean_in_data_units(mean, scales)
