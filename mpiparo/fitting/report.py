"""From the finished starts of a search to a result. Collective over the tensor's team."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis import fit_warnings
from mpiparo.analysis.diagnostics import Diagnostics, Start, diagnose
from mpiparo.analysis.outliers import clear_outliers, may_hold_samples
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.arrays import Array
from mpiparo.data.dense import Dense
from mpiparo.data.distribution import Distributed
from mpiparo.data.slices import readings, weighted_readings
from mpiparo.data.sparse import Sparse
from mpiparo.data.tensor import Tensor
from mpiparo.kernels.packing import pack, unpack
from mpiparo.model import Axis, Model, is_matrix, orthogonalized
from mpiparo.objective.constraints import Constraints, are_bounds, restricted
from mpiparo.objective.losses.robust import TUNING, ScaledHuber
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.penalty import Penalised, charged, unpenalised
from mpiparo.objective.shrinkage import Posterior, Shrunk
from mpiparo.results.result import Result
from mpiparo.search.records import Finished, History
from mpiparo.search.signs import oriented
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.directions import presented, with_typical_rows

_ENDINGS = {
    StopReason.MAX_ITER: ("the iteration limit came before convergence.", " Raise --max-iter."),
    StopReason.STALLED: ("the best start stalled before convergence.", " Try more --starts."),
    StopReason.TIME_LIMIT: ("the time limit came before convergence.", " Allow more time."),
}
_IN_LOGITS = (
    "The model is in logits. The relative error compares the data with the probabilities "
    "1/(1 + exp(-model))."
)
_SHRUNK = (
    "The data says little about each row of the factors, so rows were shrunk towards their mean, "
    "by as much as the data calls for. --ridge 0 turns that off."
)


def report(
    distributed: Distributed,
    judged: Tensor,
    finished: Sequence[Finished],
    constraints: Constraints,
    *,
    history: History,
    stop_reason: StopReason,
    layout: str,
    options: dict[str, Any],
    is_fit: bool = True,
) -> Result:
    """The best start in the data's units, with its error measured anew and its diagnostics.

    `judged` is the tensor with its loss and penalty. Only a fit is checked for spikes and local
    minima; a correction or a best term makes no claim about the data's components.
    """
    tensor, best = unpenalised(judged), min(finished, key=lambda start: start.standing)
    assert isinstance(tensor, Dense)
    is_plain = judged is tensor and not isinstance(tensor, Lossy)
    free = is_plain and not (restricted(constraints) or tensor.has_gaps)
    as_svd = options["method"] == "auto" and free and is_matrix(tensor.shape)
    upright = oriented(judged, best.weights, best.vectors, constraints)
    if is_fit and not isinstance(judged, Penalised):
        upright = with_typical_rows(weighted_readings(tensor), *upright, constraints)

    def model_of(start: Finished) -> Model:
        weights, vectors = upright if start is best else (start.weights, start.vectors)
        model = Model(weights, [part.T for part in unpack(vectors, tensor.shape)])
        return orthogonalized(model) if as_svd and math.isfinite(start.error) else model

    def row(start: Finished, errors: tuple[float, float]) -> Start:
        own, match = model if start is best else model_of(start), 1.0
        if start is not best:
            match = factor_match_score(model, own) if math.isfinite(start.error) else 0.0
        return Start(
            index=start.start,
            relative_error=errors[0],
            iterations=start.iterations,
            largest_weight=float(tensor.to_data_units(own.weights.max())),
            stop_reason=start.reason,
            match=match,
            objective=float(tensor.objective(np.array(errors[1]))),
        )

    def errors_of(start: Finished) -> tuple[float, float]:
        if start is best:
            return _measured(judged, tensor, model.weights, pack([f.T for f in model.factors]))
        if is_plain or not math.isfinite(start.error):
            return start.error, start.error
        return _measured(judged, tensor, start.weights, start.vectors)

    with tensor.team.together():
        model = presented(model_of(best), constraints)
    measured = list(map(errors_of, finished))
    with tensor.team.together():
        starts = tuple(map(row, finished, measured))
    outcome = starts[finished.index(best)]
    error = outcome.relative_error
    standings = [own for _, own in measured] if is_plain else [start.error for start in finished]
    diagnostics = diagnose(tensor, model, error, starts, standings)
    posterior = _posterior(judged, model)
    warnings = _warnings(distributed, tensor, model, diagnostics, stop_reason, posterior)
    if is_fit and are_bounds(constraints) and not _is_among_zeros(distributed):
        warnings += fit_warnings.of_spikes(model, error, distributed.axes)
    if is_fit and stop_reason is StopReason.CONVERGED and not diagnostics.degenerate_components:
        own_error = measured[finished.index(best)][1]
        warnings += fit_warnings.of_local_minimum(judged, model, own_error, constraints)
    if stop_reason is StopReason.CONVERGED and not tensor.is_zero:
        warnings += fit_warnings.of_unused(model, constraints)
    found, notes = _of_loss(judged, tensor, model, posterior)
    slice_errors, outliers = _of_slices(tensor, model, distributed.axes, error)
    return Result(
        weights=tensor.to_data_units(model.weights),
        factors=model.factors,
        axes=distributed.axes,
        relative_error=error,
        objective=outcome.objective,
        n_iter=best.iterations,
        stop_reason=stop_reason,
        history=history,
        starts=starts,
        diagnostics=dataclasses.replace(
            diagnostics, outliers=outliers if is_fit and not _is_among_zeros(distributed) else ()
        ),
        slice_errors=slice_errors,
        offsets=distributed.preprocessing.offsets,
        scales=distributed.preprocessing.scales,
        method=options["method"],
        layout=layout,
        processes=distributed.world.size,
        seed=options["seed"],
        seconds=0.0,
        options=options | found | distributed.described() | {"dtype": tensor.block.dtype.name},
        notes=distributed.notes + notes,
        warnings=tuple(warnings),
    )


def _is_among_zeros(distributed: Distributed) -> bool:
    """A few slices hold most of such data by nature, and are neither spikes nor outliers."""
    return isinstance(distributed.tensor, Sparse) and not distributed.tensor.has_gaps


def _measured(judged: Tensor, tensor: Dense, weights: Array, vectors: Array) -> tuple[float, float]:
    """One model's relative error, and the error that solvers lower."""
    model = weights[None], vectors[None]
    errors = tensor.errors(*model, dtype=np.float64)
    return float(tensor.plain_errors(*model, errors)[0]), float(charged(judged, *model, errors)[0])


def _posterior(judged: Tensor, model: Model) -> Posterior | None:
    if not isinstance(judged, Shrunk):
        return None
    packed = model.weights[None], pack([factor.T for factor in model.factors])[None]
    return judged.posterior(*packed, judged.inner.errors(*packed))


def _of_loss(
    judged: Tensor, tensor: Dense, model: Model, posterior: Posterior | None
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """What the loss and the penalty add to the options, for projecting later, and to the notes."""
    found: dict[str, Any] = {}
    notes, curvature, vectors = [], 1.0, pack([factor.T for factor in model.factors])[None]
    if isinstance(tensor, Lossy):
        curvature = math.ldexp(tensor.curvature, (tensor.loss.degree - 2) * tensor.exponent)
        notes += [_IN_LOGITS] * (not tensor.loss.degree)
        if isinstance(tensor.loss, ScaledHuber):
            scale = math.ldexp(tensor.scales(model.weights[None], vectors).item(), tensor.exponent)
            found["threshold"], curvature = TUNING * scale, curvature * scale
            notes.append(f"Huber's threshold came to {TUNING * scale:.4g}.")
    if isinstance(judged, Penalised):
        found["penalty_rates"] = (curvature * judged.rates(vectors)[0]).tolist()
    if posterior:
        sizes = np.maximum(model.weights**2, 1e-40)
        pull = curvature * posterior.noise / posterior.slope
        found["shrinkage_rates"] = [
            (pull / (sizes * own[0])).tolist() for own in posterior.variances
        ]
        notes.append(_SHRUNK)
    return found, tuple(notes)


def _of_slices(
    tensor: Dense, model: Model, axes: Sequence[Axis], error: float
) -> tuple[tuple[Array, ...], tuple[tuple[int, ...], ...]]:
    """For each mode, its slices' shares of the loss, and its clear outliers."""
    with np.errstate(all="ignore"):
        sums = tensor.slice_losses(model.weights, pack([factor.T for factor in model.factors]))
        shares = tuple(np.maximum(part, 0) / (part.sum() or 1.0) for part in sums)
    modes = zip(model.factors, shares, readings(tensor), strict=True)
    return shares, tuple(
        tuple(clear_outliers(*found, error)) if may_hold_samples(mode, axes) else ()
        for mode, found in enumerate(modes)
    )


def report_alone(
    distributed: Distributed,
    weights: Array,
    vectors: Array,
    constraints: Constraints,
    iterations: int,
    reason: StopReason,
    options: dict[str, Any],
) -> Result:
    """The result for a model that no search made. Its history holds only its last iteration."""
    start = Finished(0, math.nan, iterations, reason, weights, vectors)
    columns = iterations, math.nan, math.nan, options["method"], math.nan
    history = History(*(np.array([column]) for column in columns))
    found = report(
        distributed,
        distributed.tensor,
        [start],
        constraints,
        history=history,
        stop_reason=reason,
        layout="slabs",
        options=options,
        is_fit=False,
    )
    history.relative_error[0], history.objective[0] = found.relative_error, found.objective
    return found


def _warnings(
    distributed: Distributed,
    tensor: Dense,
    model: Model,
    diagnostics: Diagnostics,
    reason: StopReason,
    posterior: Posterior | None,
) -> list[str]:
    degenerate = diagnostics.degenerate_components
    in_logits = isinstance(tensor, Lossy) and not tensor.loss.degree
    comparable = not (in_logits or isinstance(distributed.tensor, Sparse))
    ending = []
    if reason in _ENDINGS:
        fact, advice = _ENDINGS[reason]
        # Further iterations would only make degenerate components grow.
        ending = [fact if degenerate else fact + advice]
    if reason is StopReason.STALLED and not degenerate:
        ending = fit_warnings.of_swelling(tensor, model) or ending
    return [
        *distributed.warnings,
        *ending,
        *fit_warnings.of_degeneracy(degenerate, posterior is not None),
        *(
            fit_warnings.of_support(posterior)
            if posterior
            else fit_warnings.of_thin_slices(distributed.tensor, model.rank, distributed.axes)
        ),
        *(fit_warnings.of_wild_filling(distributed.tensor, model) if comparable else ()),
    ]
