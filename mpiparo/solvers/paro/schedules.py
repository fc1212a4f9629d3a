"""How PARO's γ follows the course of the error. Arrays have one entry per start."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.solvers.options import Paro

# Beyond this μ is 1 for every purpose, and γ would only take long to come back.
_LARGEST_GAMMA_R = 1e6
# The absolute loss needs a γ as small as the noise.
_LEAST_UNDER_LOSS = 1e-3
_MOSTLY = 0.6


def adjust(
    options: Paro, gamma_r: Array, falling: Array, fell: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """The next γR, the next count of falling steps, and where the residue must restart.

    `fell` says whether the error fell in the last of the `steps` steps made so far.
    """
    never = np.zeros(len(fell), bool)
    if options.schedule == "fixed":
        return gamma_r, falling, never
    falling = falling + fell
    up = falling >= options.period
    adaptive = options.schedule == "adaptive"
    down = ~fell if adaptive else (steps % options.period == 0) & ~up
    change = up | down
    if change.any():
        gamma_r = np.where(change, gamma_r * np.where(up, options.eta, 1 / options.eta), gamma_r)
        gamma_r = gamma_r.clip(min(1.0, options.gamma_r), max(_LARGEST_GAMMA_R, options.gamma_r))
        falling[change] = 0
    return gamma_r, falling, down if adaptive else never


def adjust_under_loss(
    options: Paro, gamma_r: Array, falling: Array, fell: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """`adjust` for another loss than least squares, which must not restart.

    A step from a restarted residue follows a smoothed loss, and may raise the true one for ever.
    """
    never = np.zeros(len(fell), bool)
    if options.schedule == "fixed":
        return gamma_r, falling, never
    falling, due = falling + fell, steps % options.period == 0
    enough = options.period * (_MOSTLY if options.schedule == "adaptive" else 1)
    factor = np.select(
        [falling >= options.period, falling < enough], [options.eta, 1 / options.eta], 1
    )
    limits = min(_LEAST_UNDER_LOSS, options.gamma_r), max(_LARGEST_GAMMA_R, options.gamma_r)
    return np.where(due, gamma_r * factor, gamma_r).clip(*limits), falling * ~due, never
