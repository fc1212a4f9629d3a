"""The choice of a datafit for some data and a loss. Collective."""

from typing import cast

from mpiparo.data.streamed import Streamed
from mpiparo.data.tensor import TensorData
from mpiparo.objective.among_zeros import CountsAmongZeros, SquaresAmongZeros
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.general import GeneralLoss
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.losses.poisson import LOSS as POISSON
from mpiparo.objective.losses.squares import SQUARES, Loss
from mpiparo.objective.streamed import StreamedLoss, StreamedSquares

# The losses that need not visit implicit zeros.
AMONG_ZEROS: dict[Loss, type[GeneralLoss]] = {SQUARES: SquaresAmongZeros, POISSON: CountsAmongZeros}


def under_loss(data: TensorData, loss: Loss) -> Datafit:
    """The quickest one."""
    is_uneven = data.is_weighted or (data.has_implicit_cells and data.has_gaps)
    if data.is_zero or (loss == SQUARES and not is_uneven):
        return (
            StreamedSquares.of_data(cast(Streamed, data))
            if data.is_streamed
            else least_squares(data)
        )
    return entry_by_entry(data, loss)


def entry_by_entry(data: TensorData, loss: Loss) -> GeneralLoss:
    """Even for plain least squares."""
    if data.has_implicit_cells:
        return AMONG_ZEROS[loss].of(data, loss)
    return (StreamedLoss if data.is_streamed else GeneralLoss).of(data, loss)
