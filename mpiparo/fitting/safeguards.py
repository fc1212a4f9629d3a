"""What the default method adds to an objective whose own minimum would mislead. Collective."""

from typing import Any

import numpy as np

from mpiparo.data.distribution import Distributed
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.restart import predates_safeguards
from mpiparo.objective.general import GeneralLoss
from mpiparo.results.result import Result
from mpiparo.search.leftover import is_thin
from mpiparo.search.recipes import outgrows_sweeps
from mpiparo.search.stopping import UNFINISHED
from mpiparo.solvers.options import Auto

# With fewer of the rarer outcome for each unknown, logits overfit even where they stay finite.
_FEWEST_EVENTS = 2.2
# Odds of 10²² to 1 come from fitting single entries.
_LARGEST_LOGIT = 50.0


def safeguarded(
    data: Distributed, options: FitOptions, stored: dict[str, Any] | None
) -> FitOptions:
    """The options, with modes numbered, and shrinkage and outliers decided.

    A checkpoint keeps what it began with.
    """
    with data.world.together():
        options = options.numbered(data.frame).with_spec(weighted=data.tensor.is_weighted)
    spec = options.spec
    # A tensor's coverage is a collective matter, the first time.
    ridge, is_few = spec.ridge, is_thin(data.tensor)
    shrinkage = _may_shrink(data, options)
    set_aside = _sweeps_by_default(data, options) and spec.loss.is_robust and not spec.keep_outliers
    set_aside &= not data.tensor.is_streamed
    if stored is None or not predates_safeguards(stored):
        # A run whose logits ran away has begun again with shrinkage.
        is_needed = is_few or bool(stored and stored["shrinkage"])
        shrinkage = shrinkage and (is_needed or _has_few_events(data, options))
    else:
        # Its release knew neither, and chose a ridge for completion.
        ridge = stored.get("ridge") if shrinkage and is_few else ridge
        shrinkage = set_aside = False
    return options.with_spec(ridge=ridge, shrinkage=shrinkage, set_aside=set_aside)


def with_shrinkage_if_needed(
    data: Distributed, options: FitOptions, found: Result
) -> FitOptions | None:
    """The options for another fit, if the logits of this one have run away."""
    spec = options.spec
    if not spec.loss.in_logits or spec.shrinkage or found.stop_reason in UNFINISHED:
        return None
    if not _may_shrink(data, options):
        return None
    tensor, datafit = data.tensor, GeneralLoss.of(data.tensor, spec.loss)
    tiles = datafit.model_tiles(*datafit.packed(found), float)
    largest = max((np.abs(x * tensor.seen(box)).max(initial=0) for box, x in tiles), default=0)
    has_run_away = data.world.largest(largest)[0] > _LARGEST_LOGIT
    return options.with_spec(shrinkage=True) if has_run_away else None


def _sweeps_by_default(data: Distributed, options: FitOptions) -> bool:
    """Both safeguards need an R × R system for each index, which PARO does without."""
    tensor = data.tensor
    if not isinstance(options.method, Auto) or tensor.is_zero:
        return False
    constraints = options.constraints_for(data.frame)
    return (
        tensor.is_listed
        or tensor.is_streamed
        or not outgrows_sweeps(tensor.shape, options.rank, constraints)
    )


def _may_shrink(data: Distributed, options: FitOptions) -> bool:
    """A ridge, a target for the error and a correction all say what the user wants instead."""
    is_open = options.spec.ridge is None and options.limits.target_error is None
    return is_open and options.init != "epc" and _sweeps_by_default(data, options)


def _has_few_events(data: Distributed, options: FitOptions) -> bool:
    if not options.spec.loss.in_logits:
        return False
    datafit = GeneralLoss.of(data.tensor.reweighted(None), options.spec.loss)
    counts = data.tensor.counts()
    events = counts[0].sum() * min(datafit.magnitude, 1 - datafit.magnitude)
    unknowns = options.rank * (sum(np.count_nonzero(own) - 1 for own in counts) + 1)
    are_few = events < _FEWEST_EVENTS * unknowns
    # Shares between 0 and 1 may stand for many trials each.
    return data.world.broadcast(bool(are_few and datafit.noise.variance))
