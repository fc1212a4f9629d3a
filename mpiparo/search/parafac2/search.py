"""Races on compressed slices, and then a finish on the data. Collective.

No model can beat the truncated SVD of all slices on top of one another. One that comes as near to
that as noise allows needs no confirming. Any other must be found several times.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpiparo.data.ragged import Ragged
from mpiparo.search.parafac2.race import EXACT, WINDOW, End, Race
from mpiparo.search.stopping import Limits, StopReason
from mpiparo.solvers.parafac2 import signs
from mpiparo.solvers.parafac2.descent import Descent
from mpiparo.solvers.parafac2.models import Models, Nonneg
from mpiparo.solvers.parafac2.starts import completed, principal_axes
from mpiparo.solvers.parafac2.sweep import sweep

_SPARE_COLUMNS = 2
_MOST_RACES, _MOST_STEPS, _CONFIRMED = 8, 600, 3
# With inverted sources, wrong minima are reached again too, but by fewer than this share of starts.
_OFTEN = 0.25
# The share of the error within which two starts are at one minimum.
_SAME = 2e-4
# Noise in weak profiles adds to their cross-products, by a fifth to a half in planted trials.
_BIAS = 1.5


@dataclass(eq=False)
class Parafac2Search:
    """`entries` and `rows` count the readings, and the rows that have some.

    `after_step` is told the stage and the error, and gives any reason to stop. `trace` has the
    stage, error and time of each iteration of the best start.
    """

    data: Ragged
    rank: int
    nonneg: Nonneg
    seed: int
    starts: int
    limits: Limits
    entries: int
    rows: int
    after_step: Callable[[str, float], StopReason | None] = lambda stage, error: None
    clock: Callable[[], float] = float
    best: Models | None = None
    ends: list[End] = field(default_factory=list)
    races: int = 0
    is_found: bool = False
    is_doubtful: bool = False
    trace: list[tuple[str, float, float]] = field(default_factory=list)

    def run(self) -> StopReason:
        whole = self._complete if self.nonneg.profiles else self._complete.reduced()
        if not self.is_found:
            rng = np.random.default_rng([self.seed, 0])
            small = whole.compressed(self.rank + _SPARE_COLUMNS, rng)
            if reason := self._explore(small if self.nonneg.profiles else small.reduced()):
                return reason
        assert self.best is not None
        if self.data.has_gaps or self.nonneg.profiles:
            return self._finish(Descent.begun(self.data, self.nonneg, self.model()))
        return self._finish(Descent.begun(whole, self.nonneg, self.best.without_profiles()))

    def model(self) -> Models:
        """The best so far, with profiles for the data."""
        assert self.best is not None
        if self.best.profiles is None:
            return sweep(self._complete, self.best, self.nonneg)[0]
        return self.best

    @property
    def noise(self) -> float:
        """The variance of a reading, for a squared error of 1."""
        fitted = self.rank * (self.rows + self.data.columns - self.rank) - self._restrictions
        return 1 / max(self.entries - fitted, 1)

    @functools.cached_property
    def _complete(self) -> Ragged:
        rng = np.random.default_rng([self.seed, 2])
        return completed(self.data, self.rank, rng) if self.data.has_gaps else self.data

    @property
    def _restrictions(self) -> int:
        """By how many parameters the model is poorer than the SVD."""
        return max(0, (self.data.count - 3) * self.rank * (self.rank - 1) // 2)

    def _keep(self, models: Models, data: Ragged) -> None:
        """Profiles are of no use if the rows were reduced."""
        has_rows = data is self.data or self.nonneg.profiles
        self.best = models if has_rows else models.without_profiles()

    def _explore(self, small: Ragged) -> StopReason | None:
        least = max(small.square - principal_axes(small)[0][: self.rank].sum(), 0)
        slack = _BIAS * self._restrictions + 3 * math.sqrt(2 * self._restrictions)
        enough = max(math.sqrt(least * (1 + self.noise * slack)), EXACT)
        is_open = self.nonneg.leaves_signs_open and self.rank > 1
        while True:
            lowest = min((end.error for end in self.ends), default=math.inf)
            found = sum(end.error <= (1 + _SAME) * lowest for end in self.ends)
            is_inverted = is_open and self._is_inverted(small, lowest)
            # Starts can agree on a minimum that other signs would beat.
            is_unsure = found < _CONFIRMED or is_inverted or (is_open and self.races < 2)
            is_over = lowest <= enough or self.races >= _MOST_RACES or not is_unsure
            if is_over and len(self.ends) >= self.starts:
                break
            is_signed = is_open and (is_inverted or self.races % 2 == 1)
            rng = np.random.default_rng([self.seed, 1, self.races])
            race = Race(small, self.rank, self.nonneg, is_signed, rng, lowest, enough)
            if reason := self._follow(race):
                return reason
        wanted = _OFTEN * len(self.ends) if is_inverted else 2
        self.is_found, self.is_doubtful = True, lowest > enough and found < wanted
        return None

    def _is_inverted(self, small: Ragged, error: float) -> bool:
        if self.best is None or not self.ends:
            return False
        return signs.are_inverted(small, self.best, self.noise * error**2)

    def _follow(self, race: Race) -> StopReason | None:
        times = []
        for first in race.steps(min(_MOST_STEPS, self.limits.max_iter // 2)):
            times.append(self.clock())
            if (error := float(race.traces[-1][first])) < race.record or self.best is None:
                self._keep(race.descent.models.select([first]), race.descent.data)
                pairs = zip(race.traces, times, strict=True)
                self.trace = [("race", own[first], time) for own, time in pairs]
            if reason := self.after_step("race", error):
                return reason
        self.ends, self.races = self.ends + race.ends, self.races + 1
        return None

    def _finish(self, descent: Descent) -> StopReason:
        begun, turns = len(self.trace), 0
        while True:
            self._keep(descent.models, descent.data)
            self.trace.append(("als", error := float(descent.errors[0]), self.clock()))
            if reason := self.after_step("als", error):
                return reason
            if len(self.trace) > self.limits.max_iter:
                return StopReason.MAX_ITER
            if self._is_idle(begun) and descent.is_feasible()[0]:
                if turns >= 2 * self.rank or not descent.settle_signs(self.noise):
                    return StopReason.CONVERGED
                begun, turns = len(self.trace), turns + 1
            descent.step()

    def _is_idle(self, begun: int) -> bool:
        """Momentum takes longer to build up in a flat valley, so the window grows with the run."""
        window, tol = max(WINDOW, (len(self.trace) - begun) // 10), self.limits.tol
        if not tol or len(self.trace) - begun <= window:
            return False
        recent = [error for _, error, _ in self.trace[-window - 1 :]]
        return max(recent) - min(recent) <= tol * recent[-1] + 1e-14
