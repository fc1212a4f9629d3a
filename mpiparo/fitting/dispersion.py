"""Fits under a loss whose dispersion is to be estimated. Everything here is collective.

The estimate is that of maximum likelihood, with Cox and Reid's allowance for the fitted parameters.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiparo.data.distribution import Distributed
from mpiparo.errors import quietly
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.restart import Restart
from mpiparo.objective.evaluation import entry_by_entry
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.dispersed import LEAST_DISPERSION, MOST_DISPERSION
from mpiparo.objective.losses.poisson import FLOOR
from mpiparo.objective.losses.squares import Loss
from mpiparo.results.result import Result
from mpiparo.search.control import RunControl
from mpiparo.search.stopping import UNFINISHED, Limits

Fit = Callable[[Distributed, FitOptions, RunControl, Restart | None], Result]

_PILOT = Limits(max_iter=150, tol=1e-3)
_MOST_FITS = 4
# Within this factor of the estimate, another fit would give the same model.
_NEAR = 1.1


def with_dispersion(
    fit: Fit,
    data: Distributed,
    options: FitOptions,
    control: RunControl,
    stored: dict[str, Any] | None,
) -> FitOptions:
    """With the dispersion of a checkpoint, or of a short first fit, if the fit needs one."""
    loss = options.spec.loss
    if not (loss.is_open and loss.follows_dispersion):
        return options
    if stored and (earlier := as_loss(stored.get("loss", "squares"))).name == loss.name:
        return options.with_spec(loss=earlier)
    with quietly():
        short = dataclasses.replace(options, limits=_PILOT, starts=1)
        pilot = fit(data, short, dataclasses.replace(control, callback=None), None)
    return options.with_spec(loss=loss.given(_estimate(data, loss, pilot)))


def fit_with_dispersion(
    fit: Fit, data: Distributed, options: FitOptions, control: RunControl, restart: Restart | None
) -> Result:
    """Fit again until the model's estimate is near the dispersion that it was fitted with."""
    loss = options.spec.loss
    options = with_dispersion(fit, data, options, control, restart.stored if restart else None)
    for _ in range(_MOST_FITS):
        found = fit(data, options, control, restart)
        estimate, used = _estimate(data, loss, found), found.options.get("dispersion")
        is_near = not used or abs(math.log(estimate / used)) < math.log(_NEAR)
        if is_over := is_near or found.stop_reason in UNFINISHED:
            break
        options = options.with_spec(loss=loss.given(estimate))
        restart = restart and dataclasses.replace(restart, stored=None)
    note = f"The dispersion was estimated as {used or estimate:g}."
    doubt = (
        f"the fit has a dispersion of {used}, but its model suggests {estimate:g}. Give one, as "
        f"in --loss {loss.name}:{estimate:g}."
    )
    return dataclasses.replace(
        found,
        options=found.options | {"dispersion": used or estimate},
        notes=(*found.notes, note),
        warnings=found.warnings + (doubt,) * (not is_over),
    )


def _estimate(data: Distributed, loss: Loss, found: Result) -> float:
    """To three digits."""
    from scipy.optimize import brentq

    tensor, counts = data.tensor, data.tensor.counts()
    datafit = entry_by_entry(tensor, loss)
    unknowns = found.rank * (sum(np.count_nonzero(own) - 1 for own in counts) + 1)
    leverage = min(unknowns / counts[0].sum(), 0.9)

    @functools.cache
    def score(logarithm: float) -> float:
        total = np.zeros(1)
        for box, (x,) in datafit.model_tiles(*datafit.packed(found), float):
            pair = tensor.block[box].astype(float), np.maximum(x, FLOOR * datafit.magnitude)
            y, x = (np.ldexp(own, tensor.exponent) for own in pair)
            terms = loss.dispersion_score(y, x, math.exp(logarithm), leverage)
            total += tensor.weighed(box, terms).sum()
        return data.world.broadcast(tensor.team.add(total).item())

    low, high = math.log(LEAST_DISPERSION), math.log(MOST_DISPERSION)
    if not score(low) > 0 or not score(high) < 0:
        return MOST_DISPERSION if score(low) > 0 else LEAST_DISPERSION
    return float(f"{math.exp(brentq(score, low, high, xtol=1e-4)):.3g}")
