"""How a model's entries are judged.

A new loss is a file of its name, whose `LOSS` has the methods of `Loss`, and that name in
`defaults.LOSSES`.
"""

import importlib
import math

import numpy as np

from mpiparo import defaults
from mpiparo.checks import one_of
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError
from mpiparo.objective.losses.huber import Huber
from mpiparo.objective.losses.squares import Loss


def as_loss(spec: object) -> Loss:
    """The loss for a name, a `Huber`, or a text such as "huber:0.5"."""
    if isinstance(spec, Huber):
        return (
            as_loss("huber") if spec.threshold is None else as_loss("huber").given(spec.threshold)
        )
    name, has_setting, setting = spec.partition(":") if isinstance(spec, str) else (spec, "", "")
    loss = importlib.import_module(f"{__name__}.{one_of('loss', name, defaults.LOSSES)}").LOSS
    if not has_setting:
        return loss
    try:
        number = float(setting)
    except ValueError:
        raise InputError(f"loss is {spec!r}. Give a number, as in {name}:0.5.") from None
    return loss.given(number)


def check_data(data: TensorData, loss: Loss) -> None:
    """Refuse data that the loss has no meaning for, with an entry's position. Not collective."""
    for box in data.tiles() if math.isfinite(loss.lowest) else ():
        y = data.values(box)
        if (bad := (y < np.float64(loss.lowest)) | (y > loss.highest)).any():
            index = ", ".join(str(own[0]) for own in data.places(bad, box))
            raise InputError(
                f"the data is {y[bad][0]:g} at index ({index}), counted from 0, but --loss {loss} "
                f"takes {loss.takes}. Correct such entries, mark them as missing, or choose "
                "another loss."
            )
    threshold = loss.for_data_over(data.exponent).least_outlier
    if loss.least_outlier and threshold < 1e8 * np.finfo(data.block.dtype).tiny:
        raise InputError(
            f"the threshold of --loss {loss} is far below the rounding of the data. Give it in "
            "the data's units, or use --loss absolute."
        )
    if loss.in_logits and (data.is_zero or data.exponent):
        raise InputError(
            f"the data is zero throughout, which has no finite model under --loss {loss}. "
            "Check the data."
        )
