"""All that a report needs of the data, from one pass over it. Collective."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.analysis.consistency import LeastSquaresCore
from mpiparo.arrays import Array, Box
from mpiparo.kernels.packing import pack_columns
from mpiparo.model import Model
from mpiparo.objective.datafit import Datafit


@dataclass(frozen=True, eq=False)
class Survey:
    """Nothing in it depends on the order or the signs of the model's components.

    Attributes
    ----------
    error
        The datafit's.
    consistency
        The core consistency, or the reason why there is none.
    ranges
        The least and the greatest of the data, and of the model in the gaps; in stored units.
    """

    error: float
    relative_error: float
    slice_losses: list[Array]
    consistency: tuple[float | None, str | None]
    ranges: Array | None

    @classmethod
    def of(cls, datafit: Datafit, model: Model) -> Self:
        """For a model with unit columns, and weights in the solvers' units."""
        data, core = datafit.data, LeastSquaresCore(datafit, model)
        # Logits are not in the data's units, and a list does not store its gaps.
        fills = data.has_gaps and not datafit.loss.in_logits and not data.is_listed
        largest = np.full(4, -np.inf)

        def look(box: Box, x: Array, residual: Array) -> None:
            core.add(box, residual)
            if fills:
                y, seen = data.block[box], data.seen(box)
                np.fmax(largest, [*_ends(y[seen]), *_ends(x[~seen])], out=largest)

        with np.errstate(all="ignore"):
            measures = datafit.measure(model.weights, pack_columns(model.factors), look)
        ranges = np.multiply(data.team.largest(*largest), [-1, 1, -1, 1]) if fills else None
        return cls(*measures, core.consistency(), ranges)


def _ends(values: Array) -> tuple[float, float]:
    return -values.min(initial=np.inf), values.max(initial=-np.inf)
