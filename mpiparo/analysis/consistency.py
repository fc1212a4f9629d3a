"""Core consistency (Bro and Kiers, 2003).

It compares the least-squares Tucker core G of the data, for the model's factors, with the
superdiagonal core I of ones: 100 (1 − ‖G − I‖² / R). The pseudo-inverse of a Kronecker product is
the Kronecker product of the pseudo-inverses, and the model's own core is I. So
G − I = (Y − X) ×_0 A_0⁺ … ×_{N-1} A_{N-1}⁺, which is a sum over the tiles of the residual. The
weights go into A_0 and the other factors have unit columns, as in
`tlviz.model_evaluation.core_consistency(model, Y)`. Missing entries take the model's values.
"""

import numpy as np

from mpiparo.arrays import Array, Box, chunks
from mpiparo.kernels.modes import times_modes
from mpiparo.kernels.packing import pack_columns
from mpiparo.model import Model
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.losses.squares import SQUARES

# Every process holds and sends a whole core; this keeps it within 8 MiB.
_LARGEST_CORE = 2**20
_DEAREST_SPARSE_CORE = 2**29
# Beyond this condition number, a pseudo-inverse shows rounding and not the data.
_WORST_CONDITION = 1e8


class LeastSquaresCore:
    """G − I, for a model with unit columns and weights in units of ‖Y‖. Collective, but `add`."""

    def __init__(self, datafit: Datafit, model: Model) -> None:
        self._datafit, self._model, tensor = datafit, model, datafit.data
        # One process decides, lest rounding send only some of them into the sum.
        self._note = _of_loss(datafit) or tensor.team.on_root(lambda: obstacle(model))
        self._is_listed, self._inverses = tensor.is_listed, list[Array]()
        work = tensor.grid.shape[0] * model.rank ** (len(model.shape) - 1)
        if self._is_listed and work > _DEAREST_SPARSE_CORE:
            self._note = self._note or "a core of so many listed entries would cost too much"
        if not self._note:
            self._inverses = [np.linalg.pinv(np.asarray(factor, float)) for factor in model.factors]
            self._inverses[0] /= model.weights[:, None]
        self._core = np.zeros((model.rank,) * len(self._inverses))

    def add(self, box: Box, residual: Array) -> None:
        """Take in one tile of the block's residual."""
        if not (self._note or self._is_listed):
            modes = enumerate(zip(self._inverses, self._datafit.data.box, box, strict=True))
            self._core += times_modes(
                residual, {n: m[:, own][:, side] for n, (m, own, side) in modes}
            )

    def consistency(self) -> tuple[float | None, str | None]:
        """The value, or the reason why there is none."""
        if self._note:
            return None, self._note
        tensor = self._datafit.data
        core = self._of_list() if self._is_listed else tensor.team.add(self._core) / tensor.norm
        return float(100 * (1 - np.vdot(core, core) / self._model.rank)), None

    def _of_list(self) -> Array:
        datafit, model, inverses = self._datafit, self._model, self._inverses
        rank, order, tensor = model.rank, len(model.shape), datafit.data
        contractions = tensor.contractions
        if tensor.has_gaps:
            stored = datafit.stored_residual(model.weights, pack_columns(model.factors))
            contractions = datafit.contract(stored[None])
        core, choices = np.empty((rank, rank ** (order - 1))), np.indices((rank,) * (order - 1))
        for run in chunks(core.shape[1], max(rank, 16)):
            pairs = zip(inverses[1:], choices, strict=True)
            chosen = [inverse[choice.ravel()[run]][None] for inverse, choice in pairs]
            core[:, run] = inverses[0] @ contractions.mttkrp([np.empty((1, 0, 0)), *chosen], 0)[0].T
        core = core.reshape((rank,) * order)
        core[np.diag_indices(rank, order)] -= not tensor.has_gaps
        return core


def _of_loss(datafit: Datafit) -> str | None:
    if datafit.is_quadratic:
        return None
    if datafit.loss == SQUARES and not datafit.data.is_weighted:
        return "it is not computed for missing entries among implicit zeros"
    what = "entry weights" if datafit.loss == SQUARES else f"the {datafit.loss.name} loss"
    return f"its least-squares core has no meaning under {what}"


def obstacle(model: Model) -> str | None:
    order, sizes = len(model.shape), np.abs(model.weights)
    if not is_finite(model):
        return "the model is not finite"
    if not sizes.any():
        return "the model is zero"
    if order < 3:
        return "it has no meaning for a matrix"
    if model.rank > min(model.shape):
        return f"the rank exceeds the size of mode {np.argmin(model.shape)}"
    if model.rank**order > _LARGEST_CORE:
        return f"a core of {model.rank}^{order} entries would cost too much"
    if sizes.min() <= np.finfo(float).eps * max(1.0, sizes.max()):
        return f"component {sizes.argmin()} is zero"
    for mode, factor in enumerate(model.factors):
        values = np.linalg.svd(np.asarray(factor, float), compute_uv=False)
        if values[0] >= _WORST_CONDITION * values[-1]:
            return f"the columns of factor {mode} are linearly dependent"
    return None


def is_finite(model: Model) -> bool:
    return all(np.isfinite(array).all() for array in (model.weights, *model.factors))
