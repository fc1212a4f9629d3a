"""What a model in any form tells of the fit that made it. Not collective."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mpiparo.data.frame import Frame
from mpiparo.formats.models import read_model
from mpiparo.model import Model
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.squares import Loss
from mpiparo.results.record import FitRecord, frame_of
from mpiparo.results.result_file import is_result, read_result


@dataclass(frozen=True, eq=False)
class Origin:
    """`options` are empty unless the model is a result."""

    model: Model
    frame: Frame
    options: Mapping[str, Any]

    @classmethod
    def of(cls, given: object) -> Self:
        if isinstance(given, str | os.PathLike) and is_result(given):
            given = FitRecord(**read_result(given))
        given = inner if isinstance(inner := getattr(given, "result", None), Model) else given
        model = read_model(given)
        model = dataclasses.replace(model, axes=given.axes if isinstance(given, Model) else ())
        if isinstance(given, FitRecord):
            return cls(model, frame_of(given), given.options)
        return cls(model, Frame(model.shape, model.axes), {})

    @property
    def loss(self) -> Loss:
        return as_loss(self.options.get("loss", "squares"))
