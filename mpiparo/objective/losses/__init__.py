"""How a model's entries are judged. A new loss is one file with the methods of `Loss`."""

from dataclasses import dataclass

from mpiparo.checks import one_of, real_number
from mpiparo.defaults import LOSSES
from mpiparo.errors import InputError
from mpiparo.objective.losses.bernoulli import Bernoulli
from mpiparo.objective.losses.poisson import Poisson
from mpiparo.objective.losses.robust import Absolute, FixedHuber, ScaledHuber
from mpiparo.objective.losses.squares import Loss

__all__ = ["SQUARES", "Huber", "Loss", "as_loss"]

SQUARES = Loss()
_BY_NAME = {
    loss.name: loss for loss in (SQUARES, Poisson(), Bernoulli(), ScaledHuber(), Absolute())
}


@dataclass(frozen=True)
class Huber:
    """Half the squared residual up to a threshold, and in proportion to the residual beyond it.

    Attributes
    ----------
    threshold
        In the data's units. By default it is 1.345 times the residual's robust scale, which is
        estimated together with the model.
    """

    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            real_number("Huber's threshold", self.threshold, 0, strict=True)


def as_loss(spec: object) -> Loss:
    """The loss for a name, a `Huber`, or a text such as "huber:0.5"."""
    if isinstance(spec, str) and spec.startswith("huber:"):
        try:
            threshold = float(spec.removeprefix("huber:"))
        except ValueError:
            raise InputError(f"loss is {spec!r}. Give a number, as in huber:0.5.") from None
        spec = Huber(threshold)
    if isinstance(spec, Huber):
        return ScaledHuber() if spec.threshold is None else FixedHuber(float(spec.threshold))
    return _BY_NAME[one_of("loss", spec, LOSSES)]
