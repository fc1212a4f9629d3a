"""From the finished starts of a search to a result. Collective over the tensor's team."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis import cautions
from mpiparo.analysis.diagnostics import Diagnostics, Start, diagnose
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.arrays import Array
from mpiparo.kernels.packing import pack, unpack
from mpiparo.model import Model, is_matrix, normalized, orthogonalized
from mpiparo.results.result import Result
from mpiparo.search.records import Finished, History
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.constraints import Constraints, restricted
from mpiparo.tensors.distribution import Distributed

_ENDINGS = {
    StopReason.MAX_ITER: ("the iteration limit came before convergence.", " Raise --max-iter."),
    StopReason.STALLED: ("the best start stalled before convergence.", " Try more --starts."),
    StopReason.TIME_LIMIT: ("the time limit came before convergence.", " Allow more time."),
}


def report(
    distributed: Distributed,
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

    Only a fit is checked for spikes and local minima; a correction or a best term makes no claim
    about the data's components.
    """
    tensor, best = distributed.tensor, min(finished, key=lambda start: start.standing)
    free = not (restricted(constraints) or tensor.has_gaps)
    as_svd = options["method"] == "auto" and free and is_matrix(tensor.shape)

    def model_of(start: Finished) -> Model:
        model = Model(start.weights, [part.T for part in unpack(start.vectors, tensor.shape)])
        return orthogonalized(model) if as_svd and math.isfinite(start.error) else model

    def row(start: Finished) -> Start:
        own, match = model if start is best else model_of(start), 1.0
        if start is not best:
            match = factor_match_score(model, own) if math.isfinite(start.error) else 0.0
        return Start(
            index=start.start,
            relative_error=error if start is best else start.error,
            iterations=start.iterations,
            largest_weight=float(tensor.to_data_units(own.weights.max())),
            stop_reason=start.reason,
            match=match,
        )

    with tensor.team.together():
        raw = model_of(best)
        model = Model(*normalized(raw.weights, raw.factors, restricted(constraints)))
        vectors = pack([factor.T for factor in model.factors])
    error = float(tensor.errors(model.weights[None], vectors[None], dtype=np.float64)[0])
    with tensor.team.together():
        starts = tuple(map(row, finished))
    diagnostics = diagnose(tensor, model, error, starts)
    warnings = _warnings(distributed, model, diagnostics, stop_reason)
    if is_fit:
        warnings += cautions.of_spikes(model, error, distributed.axes)
    if is_fit and stop_reason is StopReason.CONVERGED and not diagnostics.degenerate_components:
        warnings += cautions.of_local_minimum(tensor, model, error, constraints)
    return Result(
        weights=tensor.to_data_units(model.weights),
        factors=model.factors,
        axes=distributed.axes,
        relative_error=error,
        n_iter=best.iterations,
        stop_reason=stop_reason,
        history=history,
        starts=starts,
        diagnostics=diagnostics,
        method=options["method"],
        layout=layout,
        processes=distributed.world.size,
        seed=options["seed"],
        seconds=0.0,
        options=options | {"dtype": tensor.block.dtype.name},
        notes=distributed.notes,
        warnings=tuple(warnings),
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
        [start],
        constraints,
        history=history,
        stop_reason=reason,
        layout="slabs",
        options=options,
        is_fit=False,
    )
    history.relative_error[0] = found.relative_error
    return found


def _warnings(
    distributed: Distributed,
    model: Model,
    diagnostics: Diagnostics,
    reason: StopReason,
) -> list[str]:
    tensor, degenerate = distributed.tensor, diagnostics.degenerate_components
    ending = []
    if reason in _ENDINGS:
        fact, advice = _ENDINGS[reason]
        # Further iterations would only make degenerate components grow.
        ending = [fact if degenerate else fact + advice]
    if reason is StopReason.STALLED and not degenerate:
        ending = cautions.of_swelling(tensor, model) or ending
    return [
        *distributed.warnings,
        *ending,
        *cautions.of_degeneracy(degenerate),
        *cautions.of_thin_slices(tensor, model.rank, distributed.axes),
        *cautions.of_wild_filling(tensor, model),
    ]
