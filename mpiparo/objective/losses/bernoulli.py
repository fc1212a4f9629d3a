"""Yes or no, or a share between them. The model's entries are logits."""

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.losses.noise import Noise
from mpiparo.objective.losses.squares import Expansion, Loss

_MOST_NEWTON_STEPS = 40


def logistic(x: Array) -> Array:
    # The bound keeps single precision from overflowing.
    odds = np.exp(np.minimum(-x, 80))
    odds += 1
    return np.reciprocal(odds, out=odds)


class Bernoulli(Loss):
    """Half the deviance, which for data of 0 and 1 is log(1 + eˣ) − yx."""

    name, degree, in_logits = "bernoulli", 0, True
    outlying_level = 1.08
    lowest, highest, takes = 0.0, 1.0, "values from 0 to 1"

    def typical_curvature(self, magnitude: float, square: float) -> float:
        return max(magnitude * (1 - magnitude), 0.01)

    def noise(self, magnitude: float, square: float, norm: float, count: float) -> Noise:
        information = max(magnitude * (1 - magnitude), 1 / count)
        # Shares between 0 and 1 stand for an unknown number of trials.
        is_binary = square > (1 - 1e-9) * magnitude
        scale = self.typical_curvature(magnitude, square) / information
        return Noise(scale, variance=1 / (information * norm**2) if is_binary else None)

    def values(self, y: Array, x: Array, scale: Array) -> Array:
        return self.expansion(y, x, scale, False)[0]

    def derivatives(self, y: Array, x: Array, scale: Array) -> tuple[Array, Array | float]:
        return self.expansion(y, x, scale, False)[1:3]

    def expansion(self, y: Array, x: Array, scale: Array, rough: bool) -> Expansion:
        if rough:
            y, x = y.astype(np.float32), x.astype(np.float32)
        size, flat = np.abs(x), y.ravel(order="K")
        # The odds of the less likely outcome, and their sum with 1.
        total = (odds := np.exp(-size)) + 1
        terms = np.log(total) if rough else np.log1p(odds)
        terms += ((is_likely := (x > 0).astype(x.dtype)) - y) * x
        if flat @ (1 - flat):
            terms += sum(p * np.log(np.maximum(p, 1e-30)) for p in (y, 1 - y))
        descent = y - np.maximum(odds, is_likely) / total
        odds /= np.square(total, out=total)
        # Where the model is sure and wrong, Newton's parabola would be flat, and its step endless.
        size += 4
        np.maximum(odds, np.divide(np.abs(descent), size, out=size), out=odds)
        return terms, descent, odds, descent

    def prox(self, y: Array, v: Array, step: Array, scale: Array) -> Array:
        # x + step · σ(x) is convex below 0 and concave above, so Newton's method is monotone from
        # any point between 0 and the root.
        goal = v + step * y
        x = np.clip(0, goal - step, goal)
        for _ in range(_MOST_NEWTON_STEPS):
            chance = logistic(x)
            change = (goal - x - step * chance) / (1 + step * chance * (1 - chance))
            x += change
            if not np.abs(change).max(initial=0) > np.finfo(x.dtype).eps ** 0.4:
                break
        return x

    def expected(self, x: Array) -> Array:
        return logistic(x)

    def linearised(self, y: Array) -> Array:
        return 4 * y - 2


LOSS = Bernoulli()
