"""Choosing the ridge for completion from few entries, which overfits without one. Collective."""

import dataclasses
import math
from collections.abc import Callable

from mpiparo import defaults
from mpiparo.api.held_out import held_out_loss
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


def needs_ridge(distributed: Distributed, settings: Settings) -> bool:
    """Whether the default method completes listed entries, and nothing says what its ridge is."""
    tensor = distributed.tensor
    if settings.goal.ridge is not None or not isinstance(settings.method, Auto):
        return False
    listed = isinstance(tensor, Sparse) or distributed.hints.absent == "missing"
    free = settings.limits.target_error is None and settings.init != "epc" and not tensor.is_zero
    return listed and free and bool(tensor.coverage.mean() < DENSEST)


def with_ridge(settings: Settings, ridge: float) -> Settings:
    return dataclasses.replace(settings, goal=dataclasses.replace(settings.goal, ridge=ridge))


def chosen_ridge(
    whole: Distributed, settings: Settings, fit: Callable[[Distributed, Settings], Result]
) -> float:
    """The ridge is weakened for as long as that predicts held-out entries better."""
    rest = holding_out(whole.tensor, whole.world, defaults.HELD_OUT, settings.seed)
    if rest is None:
        return 0.0
    training, best = dataclasses.replace(whole, tensor=rest), (math.inf, _RIDGES[0])
    trial = dataclasses.replace(settings, starts=1, limits=_FIRST)
    for ridge in _RIDGES:
        with quietly():
            found = fit(training, with_ridge(trial, ridge))
        if found.stop_reason in UNFINISHED:
            break
        loss = held_out_loss(whole, training, settings.goal.loss, found)
        if whole.world.is_root:
            log.info("Under a ridge of %g, the held-out entries' mean loss is %.4g.", ridge, loss)
        if not loss < best[0]:
            break
        best = loss, ridge
        trial = dataclasses.replace(trial, init=Model(found.weights, found.factors), limits=_LATER)
    return best[1]
