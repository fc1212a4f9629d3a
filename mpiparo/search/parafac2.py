"""The search for a PARAFAC2 model: rounds of starts on compressed slices, and a finish. Collective.

No model can beat the truncated SVD of all slices on top of one another. One that comes as near to
that as noise allows needs no confirming. Any other must be found several times.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpiparo.data.ragged import Ragged
from mpiparo.search.stopping import Limits, StopReason
from mpiparo.solvers.parafac2 import signs
from mpiparo.solvers.parafac2.descent import Descent
from mpiparo.solvers.parafac2.models import Models, Nonneg
from mpiparo.solvers.parafac2.starts import completed, principal_axes, random_models
from mpiparo.solvers.parafac2.sweep import sweep

_SPARE_COLUMNS = 2
# The starts of a round whose scores begin positive, and of one whose signs are open.
_POSITIVE, _SIGNED = 3, 6
_WINDOW, _EARLY_STEPS, _MOST_STEPS = 10, 30, 600
_MOST_ROUNDS, _CONFIRMED = 8, 3
# Shares of the error: a window's gain at which a start has settled, and a gap within one minimum.
_SETTLED, _SAME = 2e-5, 2e-4
# A start is given up if it would need this many windows at its pace to draw level.
_HOPELESS = 100
_EXACT, _ROUNDING = 1e-6, 1e-14
# Noise in weak profiles adds to their cross-products, by a fifth to a half in planted trials.
_BIAS = 1.5
# A score is negative only if that lowers the squared error by this many variances of the noise.
SURELY_NEGATIVE = 9.0


@dataclass(frozen=True, eq=False)
class End:
    """Where a start ended on the compressed slices. It has no model if a checkpoint tells of it."""

    error: float
    iterations: int
    reason: StopReason
    model: Models | None
    match: float = math.nan


@dataclass(eq=False)
class Parafac2Search:
    """`after_step` is told the stage and the errors, and gives any reason to stop.

    `entries` and `rows` count the readings, and the rows that have some. `best` is always good.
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
    rounds: int = 0
    is_found: bool = False
    is_doubtful: bool = False
    # The stage, error and time of each iteration of the best start.
    trace: list[tuple[str, float, float]] = field(default_factory=list)

    def run(self) -> StopReason:
        data, needs_rows = self.data, self.data.has_gaps or self.nonneg.profiles
        whole = self._complete if self.nonneg.profiles else self._complete.reduced()
        if not self.is_found:
            rng = np.random.default_rng([self.seed, 0])
            small = whole.compressed(self.rank + _SPARE_COLUMNS, rng)
            if reason := self._race(small if self.nonneg.profiles else small.reduced()):
                return reason
            self.is_found = True
        assert self.best is not None
        if needs_rows:
            return self._finish(Descent.begun(data, self.nonneg, self.model()))
        return self._finish(Descent.begun(whole, self.nonneg, self.best.without_profiles()))

    def model(self) -> Models:
        """The best so far, with profiles for the data."""
        assert self.best is not None
        return self.best if self.best.profiles else sweep(self._complete, self.best, self.nonneg)[0]

    @functools.cached_property
    def _complete(self) -> Ragged:
        rng = np.random.default_rng([self.seed, 2])
        return completed(self.data, self.rank, rng) if self.data.has_gaps else self.data

    def _keep(self, models: Models, descent: Descent) -> None:
        """Profiles are of no use if the rows were reduced."""
        has_rows = descent.data is self.data or self.nonneg.profiles
        self.best = models if has_rows else models.without_profiles()

    @property
    def noise(self) -> float:
        """The variance of a reading, for a squared error of 1."""
        fitted = self.rank * (self.rows + self.data.columns - self.rank) - self._restrictions
        return 1 / max(self.entries - fitted, 1)

    @property
    def sign_margin(self) -> float:
        """The share of the squared error that a score must gain by being negative."""
        return SURELY_NEGATIVE * self.noise

    @property
    def has_open_signs(self) -> bool:
        return not (self.nonneg.scores or self.nonneg.profiles) and self.rank > 1

    @property
    def _restrictions(self) -> int:
        """By how many parameters the model is poorer than the SVD."""
        return max(0, (self.data.count - 3) * self.rank * (self.rank - 1) // 2)

    def _race(self, small: Ragged) -> StopReason | None:
        least = max(small.square - principal_axes(small)[0][: self.rank].sum(), 0)
        slack = _BIAS * self._restrictions + 3 * math.sqrt(2 * self._restrictions)
        enough, is_inverted = max(math.sqrt(least * (1 + self.noise * slack)), _EXACT), False
        while len(self.ends) < self.starts or self._is_in_doubt(enough, is_inverted):
            is_signed = self.has_open_signs and (is_inverted or self.rounds % 2 == 1)
            if reason := self._round(small, enough, is_signed):
                return reason
            self.rounds += 1
            assert self.best is not None
            margin = self.sign_margin * self._lowest**2
            is_inverted = self.has_open_signs and signs.are_inverted(small, self.best, margin)
        self.is_doubtful = self._lowest > enough and (is_inverted or self._confirmations < 2)
        return None

    def _is_in_doubt(self, enough: float, is_inverted: bool) -> bool:
        if self._lowest <= enough or self.rounds >= _MOST_ROUNDS or self.rank == 1:
            return False
        # Starts can agree on a minimum that other signs would beat.
        is_early = self.has_open_signs and self.rounds < 2
        return is_early or is_inverted or self._confirmations < _CONFIRMED

    @property
    def _lowest(self) -> float:
        return min((end.error for end in self.ends), default=math.inf)

    @property
    def _confirmations(self) -> int:
        return sum(end.error <= (1 + _SAME) * self._lowest for end in self.ends)

    def _round(self, small: Ragged, enough: float, is_signed: bool) -> StopReason | None:
        rng = np.random.default_rng([self.seed, 1, self.rounds])
        rules, count = (
            self.nonneg._replace(scores=not is_signed),
            _SIGNED if is_signed else _POSITIVE,
        )
        descent = Descent.begun(small, rules, random_models(small, self.rank, count, rules, rng))
        most, ends = min(_MOST_STEPS, self.limits.max_iter // 2), list[End]()
        traces, times = [descent.errors], [self.clock()]
        for step in range(most + 1):
            errors, leader = traces[-1], min([self._lowest, *(end.error for end in ends)])
            if errors.min() < leader or self.best is None:
                self._keep(descent.models.select([first := int(errors.argmin())]), descent)
                self.trace = [
                    ("race", own[first], at) for own, at in zip(traces, times, strict=True)
                ]
            if reason := self.after_step("race", errors.min()):
                return reason
            is_early, flipped = step < _EARLY_STEPS, np.zeros(len(errors), bool)
            descent.nonneg = rules if is_early else self.nonneg
            if (
                self.has_open_signs
                and step
                and (is_signed and step % 2 == 0 if is_early else step % _WINDOW == 0)
            ):
                gains = signs.flip_gains(small, descent.models)
                flipped = descent.flip(gains - 1e-6 * descent.squares[:, None, None] - 1e-12)
            if step == most or (step and step % _WINDOW == 0):
                gain, lowest = (
                    np.abs(traces[-1 - min(step, _WINDOW)] - errors),
                    min(leader, errors.min()),
                )
                settled = (gain <= _SETTLED * errors) & ~flipped & descent.is_feasible(1e-3)
                settled |= errors < _EXACT
                over = (settled | ~flipped & (errors - lowest > _HOPELESS * gain)) & (not is_early)
                over |= step == most or (settled & (errors <= min(enough, lowest))).any()
                for k in np.flatnonzero(over).tolist():
                    reason = StopReason.CONVERGED if settled[k] else StopReason.STALLED
                    model = descent.models.without_profiles().select([k])
                    ends.append(End(float(errors[k]), step, reason, model))
                if over.all():
                    break
                descent, traces = descent.select(~over), [own[~over] for own in traces]
            descent.step()
            traces.append(descent.errors)
            times.append(self.clock())
        self.ends += ends
        return None

    def _finish(self, descent: Descent) -> StopReason:
        begun, tol, turns = len(self.trace), self.limits.tol, 0
        while True:
            self._keep(descent.models, descent)
            self.trace.append(("als", error := float(descent.errors[0]), self.clock()))
            if reason := self.after_step("als", error):
                return reason
            if len(self.trace) > self.limits.max_iter:
                return StopReason.MAX_ITER
            window = max(_WINDOW, (len(self.trace) - begun) // 10)
            recent = [own for _, own, _ in self.trace[max(begun, len(self.trace) - window - 1) :]]
            is_idle = len(recent) > window and max(recent) - min(recent) <= tol * error + _ROUNDING
            if tol and is_idle and descent.is_feasible()[0]:
                if turns >= 2 * self.rank or not (
                    self.has_open_signs and settle_signs(descent, self.sign_margin)
                ):
                    return StopReason.CONVERGED
                begun, turns = len(self.trace), turns + 1
            descent.step()


def settle_signs(descent: Descent, share: float) -> bool:
    """Whether a score has changed its sign, where being negative must gain a share of the error."""
    descent.restart(signs.upright(descent.data, descent.models, descent.nonneg, descent.fixed))
    margin = share * descent.squares[0] + 1e-12
    gains = signs.flip_gains(descent.data, descent.models)
    return bool(descent.flip(gains - margin * np.sign(descent.models.scores))[0])
