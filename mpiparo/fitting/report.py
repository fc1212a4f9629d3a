"""From the finished starts of a search to a result. Collective over the tensor's team."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis import fit_warnings
from mpiparo.analysis.diagnostics import Start, diagnose
from mpiparo.analysis.outliers import clear_outliers, may_hold_samples
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.analysis.survey import Survey
from mpiparo.arrays import Array
from mpiparo.data.distribution import Distributed
from mpiparo.kernels.packing import pack_columns, unpack
from mpiparo.model import Axis, Model, is_matrix, orthogonalized
from mpiparo.objective.constraints import Constraints, are_bounds, restricted
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.objective import Objective
from mpiparo.results.result import Result
from mpiparo.search.records import Finished, History
from mpiparo.search.signs import oriented
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.directions import presented, with_typical_rows
from mpiparo.version import versions

ENDINGS = {
    StopReason.MAX_ITER: ("the iteration limit came before convergence.", " Raise --max-iter."),
    StopReason.STALLED: ("the best start stalled before convergence.", " Try more --starts."),
    StopReason.TIME_LIMIT: ("the time limit came before convergence.", " Allow more time."),
}


def report(
    distributed: Distributed,
    objective: Objective,
    finished: Sequence[Finished],
    *,
    history: History,
    stop_reason: StopReason,
    layout: str,
    options: dict[str, Any],
    is_fit: bool = True,
    survey: Survey | None = None,
) -> Result:
    """The best start in the data's units, with its error measured anew and its diagnostics.

    Only a fit is checked for spikes and local minima; a correction or a best term makes no claim
    about the data's components. A `survey` of the best start spares the pass over the data.
    """
    datafit, data, constraints = objective.datafit, objective.data, objective.constraints
    best, is_plain = min(finished, key=lambda start: start.standing), objective.is_relative_error
    free = is_plain and not (restricted(constraints) or data.has_gaps)
    as_svd = options["method"] == "auto" and free and is_matrix(data.shape)
    upright = (
        (best.weights, best.vectors) if survey else oriented(objective, best.weights, best.vectors)
    )
    if is_fit and not objective.penalty:
        upright = with_typical_rows(datafit.counts(), *upright, constraints)

    def model_of(start: Finished) -> Model:
        weights, vectors = upright if start is best else (start.weights, start.vectors)
        model = Model(weights, [part.T for part in unpack(objective.tied(vectors), data.shape)])
        return orthogonalized(model) if as_svd and math.isfinite(start.error) else model

    def row(start: Finished, errors: tuple[float, float]) -> Start:
        own, match = model if start is best else model_of(start), 1.0
        if start is not best:
            match = factor_match_score(model, own) if math.isfinite(start.error) else 0.0
        return Start(
            index=start.start,
            relative_error=errors[0],
            iterations=start.iterations,
            largest_weight=float(datafit.to_data_units(own.weights.max())),
            stop_reason=start.reason,
            match=match,
            objective=float(datafit.value(np.array(errors[1]))),
        )

    def errors_of(start: Finished) -> tuple[float, float]:
        if start is best:
            packed = model.weights[None], pack_columns(model.factors)[None]
            return seen.relative_error, objective.penalised(*packed, np.array([seen.error])).item()
        if is_plain or not math.isfinite(start.error):
            return start.error, start.error
        return _measured(objective, start.weights, start.vectors)

    with data.team.together():
        model = presented(model_of(best), constraints)
    seen = survey or Survey.of(datafit, model)
    measured = list(map(errors_of, finished))
    with data.team.together():
        starts = tuple(map(row, finished, measured))
    (error, own_error), axes = measured[finished.index(best)], distributed.axes
    standings = [own for _, own in measured] if is_plain else [start.error for start in finished]
    diagnostics = diagnose(seen, model, starts, standings)
    degenerate = diagnostics.degenerate_components
    remarks = objective.remarks(model.weights, pack_columns(model.factors))

    warnings = [*distributed.warnings, *_ending(objective, model, stop_reason, bool(degenerate))]
    warnings += fit_warnings.of_degeneracy(degenerate, objective.shrinks)
    warnings += remarks.warnings
    if not objective.shrinks:
        warnings += fit_warnings.of_thin_slices(data, model.rank, axes)
    warnings += fit_warnings.of_wild_filling(datafit, seen.ranges)
    warnings += fit_warnings.of_overshooting(datafit.loss, error)
    # Among zeros a few slices hold most of the data by nature, and are no spikes.
    if is_fit and distributed.frame.reading.get("absent") != "zero" and are_bounds(constraints):
        warnings += fit_warnings.of_spikes(model, error, axes)
    if is_fit and stop_reason is StopReason.CONVERGED and not degenerate:
        warnings += fit_warnings.of_local_minimum(objective, model, own_error)
    if stop_reason is StopReason.CONVERGED and not data.is_zero:
        warnings += fit_warnings.of_unused(model, constraints)
    slice_errors, outliers = _of_slices(datafit, model, axes, seen)
    return Result(
        weights=datafit.to_data_units(model.weights),
        factors=model.factors,
        axes=axes,
        relative_error=error,
        objective=starts[finished.index(best)].objective + remarks.excess,
        n_iter=best.iterations,
        stop_reason=stop_reason,
        history=history,
        starts=starts,
        diagnostics=dataclasses.replace(diagnostics, outliers=outliers if is_fit else ()),
        slice_errors=slice_errors,
        offsets=distributed.frame.preprocessing.offsets,
        scales=distributed.frame.preprocessing.scales,
        shared=distributed.frame.shared,
        method=options["method"],
        layout=layout,
        processes=distributed.world.size,
        seed=options["seed"],
        seconds=0.0,
        options=options | remarks.options | distributed.described(),
        provenance={"versions": versions(), "paths": dict(distributed.paths)},
        notes=(*distributed.notes, *remarks.notes),
        warnings=tuple(warnings),
    )


def _measured(objective: Objective, weights: Array, vectors: Array) -> tuple[float, float]:
    """One model's relative error, and the error that solvers lower."""
    model = weights[None], objective.tied(vectors)[None]
    errors = objective.datafit.errors(*model, np.float64)
    relative = objective.datafit.relative_errors(*model, errors)
    return float(relative[0]), float(objective.penalised(*model, errors)[0])


def _ending(objective: Objective, model: Model, reason: StopReason, degenerate: bool) -> list[str]:
    if reason not in ENDINGS:
        return []
    fact, advice = ENDINGS[reason]
    if degenerate:
        # Further iterations would only make such components grow.
        return [fact]
    swelling = fit_warnings.of_swelling(objective, model) if reason is StopReason.STALLED else []
    return swelling or [fact + advice]


def _of_slices(
    datafit: Datafit, model: Model, axes: Sequence[Axis], survey: Survey
) -> tuple[tuple[Array, ...], tuple[tuple[int, ...], ...]]:
    """For each mode, its slices' shares of the loss, and its clear outliers."""
    with np.errstate(all="ignore"):
        shares = tuple(np.maximum(part, 0) / (part.sum() or 1.0) for part in survey.slice_losses)
    modes = zip(shares, datafit.data.counts(), strict=True)
    return shares, tuple(
        tuple(clear_outliers(model, mode, *found, survey.relative_error, datafit.loss))
        if may_hold_samples(mode, axes)
        else ()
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
        Objective(least_squares(distributed.tensor), constraints),
        [start],
        history=history,
        stop_reason=reason,
        layout="slabs",
        options=options,
        is_fit=False,
    )
    history.relative_error[0], history.objective[0] = found.relative_error, found.objective
    return found
