"""Choosing the ridge for completion from few entries, which overfits without one. Collective."""

import dataclasses
from collections.abc import Callable

from mpiparo import defaults
from mpiparo.api.held_out import held_out_error, held_out_loss
from mpiparo.api.restart import Restart
from mpiparo.api.settings import Settings
from mpiparo.errors import log, quietly
from mpiparo.model import Model
from mpiparo.results.result import Result
from mpiparo.search.stopping import UNFINISHED, Limits
from mpiparo.solvers.options import Auto
from mpiparo.tensors.distribution import Distributed
from mpiparo.tensors.loading import holding_out
from mpiparo.tensors.sparse import Sparse
from mpiparo.tensors.storage import DENSEST

# Strongest first: each fit begins where the one before it ended.
_RIDGES = (0.1, 0.01, 1e-3, 1e-4, 0.0)
_FIRST, _LATER = Limits(150, 2e-3), Limits(25, 2e-3)
# A held-out error draws a warning at this many times the fitted one, or near that of no model.
_OVERFITTED, _NEGLIGIBLE, _USELESS = 1.6, 0.01, 0.95
_CUT_SHORT = (
    "The run was stopped while it chose the ridge, and so has no checkpoint. Allow more time, or "
    "give --ridge."
)


def needs_ridge(distributed: Distributed, settings: Settings) -> bool:
    """Whether the default method completes listed entries, and nothing says what its ridge is."""
    tensor = distributed.tensor
    if settings.goal.ridge is not None or not isinstance(settings.method, Auto):
        return False
    listed = isinstance(tensor, Sparse) or distributed.hints.absent == "missing"
    free = settings.limits.target_error is None and settings.init != "epc" and not tensor.is_zero
    return listed and free and bool(tensor.coverage.mean() < DENSEST)


def complete(
    whole: Distributed,
    settings: Settings,
    restart: Restart | None,
    trial: Callable[[Distributed, Settings], Result],
    final: Callable[[Settings, Restart | None], Result],
) -> Result:
    """The fit under the ridge that predicts held-out entries best, or that its checkpoint has."""
    ridge, warnings = restart.stored.get("ridge", 0.0) if restart and restart.stored else 0.0, []
    rest = holding_out(whole.tensor, whole.world, defaults.HELD_OUT, settings.seed)
    if rest is not None and not (restart and restart.stored):
        training = dataclasses.replace(whole, tensor=rest)
        best = _best_trial(whole, training, settings, trial)
        ridge = best.options["ridge"]
        if best.stop_reason in UNFINISHED:
            # A checkpoint would keep a ridge that was never chosen.
            begun = dataclasses.replace(_with_ridge(settings, ridge), init=_model(best), starts=1)
            return _remarked(final(begun, None), _CUT_SHORT, [])
        warnings = _of_overfitting(held_out_error(whole, training, settings.goal.loss, best), best)
    note = f"The ridge, {ridge:g}, was chosen on held-out entries. --ridge sets another."
    return _remarked(final(_with_ridge(settings, ridge), restart), note, warnings)


def _best_trial(
    whole: Distributed,
    training: Distributed,
    settings: Settings,
    trial: Callable[[Distributed, Settings], Result],
) -> Result:
    """The ridge is weakened while that predicts better. A trial that was stopped ends it."""
    trials: list[tuple[float, Result]] = []
    settings = dataclasses.replace(settings, starts=1, limits=_FIRST)
    for ridge in _RIDGES:
        with quietly():
            found = trial(training, _with_ridge(settings, ridge))
        if found.stop_reason in UNFINISHED:
            return found
        loss = held_out_loss(whole, training, settings.goal.loss, found)
        if whole.world.is_root:
            log.info("Under a ridge of %g, the held-out entries' mean loss is %.4g.", ridge, loss)
        if trials and not loss < trials[-1][0]:
            break
        trials.append((loss, found))
        settings = dataclasses.replace(settings, init=_model(found), limits=_LATER)
    return trials[-1][1]


def _of_overfitting(held_out: float, found: Result) -> list[str]:
    if held_out < max(_OVERFITTED * found.relative_error, _NEGLIGIBLE) and held_out < _USELESS:
        return []
    return [
        f"a trial predicted held-out entries with a relative error of {held_out:.2g}, against "
        f"{found.relative_error:.2g} on those that it fitted. There may be too few entries for "
        "this rank, so distrust the values in the gaps. Try a lower rank."
    ]


def _with_ridge(settings: Settings, ridge: float) -> Settings:
    return dataclasses.replace(settings, goal=dataclasses.replace(settings.goal, ridge=ridge))


def _model(found: Result) -> Model:
    return Model(found.weights, found.factors)


def _remarked(found: Result, note: str, warnings: list[str]) -> Result:
    return dataclasses.replace(
        found, notes=(*found.notes, note), warnings=(*found.warnings, *warnings)
    )
