"""From the outcomes of a search to the record of a fit. Collective over the tensor's team."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis.diagnostics import Start, diagnose, warnings_for
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.api.settings import Settings, nonneg_modes
from mpiparo.arrays import Array
from mpiparo.kernels.packing import pack, unpack
from mpiparo.model import Model, normalized
from mpiparo.results.result import Result
from mpiparo.search.records import History, Outcome, Snapshot
from mpiparo.search.stages import Stage
from mpiparo.search.stopping import StopReason
from mpiparo.tensors.distribution import Distributed

_ENDINGS = {
    StopReason.MAX_ITER: "the iteration limit came before convergence. Raise --max-iter.",
    StopReason.STALLED: "the best start stalled before convergence. Try more --starts.",
    StopReason.TIME_LIMIT: "the time limit came before convergence. Allow more time.",
}


def report(
    placed: Distributed,
    settings: Settings,
    layout: str,
    snapshot: Snapshot,
    stages: Sequence[Stage],
    reason: StopReason,
) -> Result:
    """`reason` is why the driver stopped, which is `max_iter` if every start simply ran out."""
    best = snapshot.best()
    return _describe(
        placed,
        best,
        snapshot.outcomes,
        nonneg_modes(settings.nonneg, len(placed.tensor.shape)),
        history=_history(snapshot.trace, [stage.name for stage in stages]),
        stop_reason=best.reason if reason is StopReason.MAX_ITER else reason,
        layout=layout,
        options=settings.described(),
    )


def describe_alone(
    placed: Distributed,
    weights: Array,
    vectors: Array,
    nonneg: tuple[int, ...],
    iterations: int,
    reason: StopReason,
    options: dict[str, Any],
) -> Result:
    """The record of a model that no search made. Its history holds only its last iteration."""
    outcome = Outcome(0, math.nan, iterations, reason, weights, vectors)
    columns = iterations, math.nan, math.nan, options["method"], math.nan
    history = History(*(np.array([column]) for column in columns))
    found = _describe(
        placed,
        outcome,
        [outcome],
        nonneg,
        history=history,
        stop_reason=reason,
        layout="slabs",
        options=options,
    )
    history.relative_error[0] = found.relative_error
    return found


def _describe(
    placed: Distributed,
    best: Outcome,
    outcomes: Sequence[Outcome],
    nonneg: tuple[int, ...],
    *,
    history: History,
    stop_reason: StopReason,
    layout: str,
    options: dict[str, Any],
) -> Result:
    """The best outcome in the data's units, with its error measured anew and its diagnostics."""
    tensor = placed.tensor
    weights, factors = _model(best, placed)
    model = Model(*normalized(weights, factors, nonneg))
    vectors = pack([factor.T for factor in model.factors])
    error = float(tensor.errors(model.weights[None], vectors[None], dtype=np.float64)[0])
    starts = tuple(_start(placed, o, model, error if o is best else None) for o in outcomes)
    diagnostics = diagnose(tensor, model, error, starts)
    ending = (_ENDINGS[stop_reason],) if stop_reason in _ENDINGS else ()
    return Result(
        weights=placed.tensor.to_data_units(model.weights),
        factors=model.factors,
        axes=placed.axes,
        relative_error=error,
        n_iter=best.iterations,
        stop_reason=stop_reason,
        history=history,
        starts=starts,
        diagnostics=diagnostics,
        method=options["method"],
        layout=layout,
        processes=placed.world.size,
        seed=options["seed"],
        seconds=0.0,
        options=options | {"dtype": tensor.block.dtype.name},
        notes=placed.notes,
        warnings=placed.warnings + ending + warnings_for(diagnostics),
    )


def _history(trace: Array, stage_names: Sequence[str]) -> History:
    errors, seconds, stages, gamma_r = trace.T.copy()
    names = np.array([*stage_names, "start"])[stages.astype(int)]
    return History(np.arange(len(trace)), errors, seconds, names, gamma_r)


def _model(outcome: Outcome, placed: Distributed) -> Model:
    return Model(outcome.weights, [part.T for part in unpack(outcome.vectors, placed.tensor.shape)])


def _start(placed: Distributed, outcome: Outcome, best: Model, exact_error: float | None) -> Start:
    match = 1.0
    if exact_error is None:
        finite = math.isfinite(outcome.error)
        match = factor_match_score(best, _model(outcome, placed)) if finite else 0.0
    return Start(
        index=outcome.start,
        relative_error=outcome.error if exact_error is None else exact_error,
        iterations=outcome.iterations,
        largest_weight=float(placed.tensor.to_data_units(outcome.weights.max())),
        stop_reason=outcome.reason,
        match=match,
    )
