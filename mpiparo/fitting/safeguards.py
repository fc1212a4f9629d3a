"""What the default method adds to an objective whose own minimum would mislead. Collective."""

from typing import Any

import numpy as np

from mpiparo.data.distribution import Distributed
from mpiparo.data.slices import readings
from mpiparo.data.sparse import Sparse
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import task_for
from mpiparo.fitting.restart import predates_safeguards
from mpiparo.kernels.packing import pack
from mpiparo.objective.judging import as_lossy
from mpiparo.results.result import Result
from mpiparo.search.leftover import is_thin
from mpiparo.search.stopping import UNFINISHED
from mpiparo.solvers.options import Auto

# With fewer of the rarer outcome for each unknown, logits overfit even where they stay finite.
_FEWEST_EVENTS = 2.2
# Odds of 10²² to 1 come from fitting single entries.
_LARGEST_LOGIT = 50.0


def safeguarded(
    data: Distributed, settings: FitOptions, stored: dict[str, Any] | None
) -> FitOptions:
    """The settings, with shrinkage and outliers decided. A checkpoint keeps what it began with."""
    spec = settings.spec
    # A tensor's coverage is a collective matter, the first time.
    ridge, is_few = spec.ridge, is_thin(data.tensor)
    shrinkage = _may_shrink(data, settings)
    set_aside = (
        _sweeps_by_default(data, settings) and spec.loss.is_robust and not spec.keep_outliers
    )
    if stored is None:
        shrinkage = shrinkage and (is_few or _has_few_events(data, settings))
    elif not predates_safeguards(stored):
        shrinkage = shrinkage and stored["shrinkage"]
    else:
        # Its release knew neither, and chose a ridge for completion.
        ridge = stored.get("ridge") if shrinkage and is_few else ridge
        shrinkage = set_aside = False
    return settings.with_spec(ridge=ridge, shrinkage=shrinkage, set_aside=set_aside)


def with_shrinkage_if_needed(
    data: Distributed, settings: FitOptions, found: Result
) -> FitOptions | None:
    """The settings for another fit, if the logits of this one have run away."""
    spec = settings.spec
    if spec.loss.degree or spec.shrinkage or found.stop_reason in UNFINISHED:
        return None
    if not _may_shrink(data, settings):
        return None
    tensor = as_lossy(data.tensor, spec.loss, None)
    model = tensor.from_data_units(found.weights)[None], pack([f.T for f in found.factors])[None]
    tiles = tensor.model_tiles(*model, float)
    largest = max((np.abs(x * tensor.seen(box)).max(initial=0) for box, x in tiles), default=0)
    return (
        None
        if data.world.largest(largest)[0] <= _LARGEST_LOGIT
        else settings.with_spec(shrinkage=True)
    )


def _sweeps_by_default(data: Distributed, settings: FitOptions) -> bool:
    """Both safeguards need an R × R system for each index, which PARO does without."""
    tensor = data.tensor
    if not isinstance(settings.method, Auto) or tensor.is_zero:
        return False
    return isinstance(tensor, Sparse) or not task_for(settings, tensor.shape, 0).outgrows_sweeps


def _may_shrink(data: Distributed, settings: FitOptions) -> bool:
    """A ridge, a target for the error and a correction all say what the user wants instead."""
    is_open = settings.spec.ridge is None and settings.limits.target_error is None
    return is_open and settings.init != "epc" and _sweeps_by_default(data, settings)


def _has_few_events(data: Distributed, settings: FitOptions) -> bool:
    if settings.spec.loss.degree:
        return False
    tensor, counts = as_lossy(data.tensor, settings.spec.loss, None), readings(data.tensor)
    events = counts[0].sum() * min(tensor.magnitude, 1 - tensor.magnitude)
    unknowns = settings.rank * (sum(np.count_nonzero(own) - 1 for own in counts) + 1)
    # Shares between 0 and 1 may stand for many trials each.
    return data.world.broadcast(bool(tensor.noise.variance and events < _FEWEST_EVENTS * unknowns))
