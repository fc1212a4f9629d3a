"""The search for the smallest rank that meets an error. Collective."""

import dataclasses
import math
import time

import numpy as np

from mpiparo.errors import log
from mpiparo.fitting.fit import fit
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import loaded
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.search.control import RunControl
from mpiparo.search.stopping import UNFINISHED

# The ridge over the squared target, which so costs the same share of any target.
RIDGE_SHARE = 0.01
_MOST_GROWTH = 4


def smallest_model(
    options: FitOptions, target: float, most: int | None, world: Team, control: RunControl
) -> Result:
    errors, best = {0: 1.0}, None
    with loaded(options, world) as data:
        shape, rank = data.frame.shape, 1
        most = most or max(1, (math.prod(shape) - 1) // sum(shape))
        while rank:
            own = dataclasses.replace(options, rank=rank)
            found = fit(data, own, control.restarted(), None)
            errors[rank] = found.relative_error
            if world.is_root:
                log.info("Rank %d has an error of %.4g.", rank, found.relative_error)
            best = min(best or found, found, key=lambda f: (max(f.relative_error, target), f.rank))
            is_cut = found.stop_reason in UNFINISHED
            rank = 0 if is_cut else _next_rank(errors, target, most)
    assert best is not None
    stated = _stated(best, errors, target, is_cut, data.tensor.norm, data.tensor.exponent)
    reason, seconds = (found if is_cut else best).stop_reason, time.monotonic() - control.began
    return world.broadcast(dataclasses.replace(stated, stop_reason=reason, seconds=seconds))


def _next_rank(errors: dict[int, float], target: float, most: int) -> int:
    """Where the logarithm of the error, as a line in the rank, meets the target; 0 at the end."""
    high = min((rank for rank, error in errors.items() if error <= target), default=most + 1)
    *below, low = sorted(rank for rank in errors if rank < high)
    if high - low == 1:
        return 0
    other = high if high in errors else below[-1]
    ours, theirs = np.log(np.maximum([errors[low], errors[other]], 1e-3 * target))
    slope = min((theirs - ours) / (other - low), -1e-9)
    guess = low + math.ceil((math.log(target) - ours) / slope)
    # Steps that keep falling on one side must still halve the range now and then.
    if high in errors and len({errors[rank] <= target for rank in list(errors)[-3:]}) == 1:
        guess = (low + high) // 2
    return max(low + 1, min(guess, high - 1, most if high in errors else _MOST_GROWTH * low))


def _stated(
    best: Result, errors: dict[int, float], target: float, is_cut: bool, norm: float, exponent: int
) -> Result:
    shape, rank, warnings = best.shape, best.rank, best.warnings
    tried = ", ".join(f"{rank} ({errors[rank]:.4g})" for rank in sorted(errors)[1:])
    stability = float(np.sum((np.ldexp(best.weights, -exponent) / (norm or 1)) ** 2))
    notes = (
        f"The model has {rank * sum(shape)} numbers, {rank * sum(shape) / math.prod(shape):.1%} of "
        f"the tensor's. Its squared weights sum to {stability:.3g} times ‖Y‖².",
        f"The ranks that were tried, with their errors: {tried}.",
    )
    if best.relative_error > target:
        remedy = "Allow more time" if is_cut else "Allow a larger error, or give --max-rank"
        warnings += (
            f"the error of {target:g} was not reached up to rank {max(errors)}. {remedy}.",
        )
    elif is_cut:
        warnings += ("the search was cut short, so a lower rank may meet the error too.",)
    options = best.options | {"error": target}
    return dataclasses.replace(best, notes=best.notes + notes, warnings=warnings, options=options)
