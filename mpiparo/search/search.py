"""Moving starts through the stages, in batches that are refilled as starts finish."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.objective.objective import Objective
from mpiparo.search import tuning
from mpiparo.search.records import Finished, Journal, Paused, Snapshot
from mpiparo.search.stages import Recipe
from mpiparo.search.stopping import Limits, StopReason, count_idle, has_converged, open_window
from mpiparo.solvers.state import State


class Search:
    """The starts that one team works on. Methods are collective over the tensor's team.

    While a start is in a stage, a process may hold only its own rows of its long factors.

    Parameters
    ----------
    make_starts
        Gives the starts with some numbers, under the objective of the first stage.
    numbers
        The starts to run. Those that `past` has finished are skipped, and paused ones resumed.
    capacity
        How many starts advance at once; 1 on a distributed tensor.
    extensible
        Keep a start that reaches `max_iter` paused, so that a later run can take it further.
    """

    def __init__(
        self,
        objective: Objective,
        recipe: Recipe,
        make_starts: Callable[[Objective, Sequence[int]], State],
        limits: Limits,
        numbers: Sequence[int],
        past: Snapshot,
        *,
        capacity: int = 1,
        extensible: bool = False,
        clock: Callable[[], float] = float,
    ) -> None:
        self._recipe, self._stages, self._make_starts = recipe, recipe.stages, make_starts
        self._objective, self._core = objective, past.core
        self._limits, self._clock = limits, clock
        separable = recipe.separable_modes(objective.constraints)
        self._working = objective.on(objective.data.spread_out(separable))
        self._stand_in = objective.on_core(past.core) if past.core else self._objective
        self._capacity, self._extensible, self._last = capacity, extensible, len(self._stages) - 1
        self._names = list(past.names)
        self._names += sorted({stage.name for stage in self._stages} - set(past.names))
        self._journal = Journal(capacity)
        self._pools: dict[int, State] = {}
        self.finished = [start for start in past.finished if start.start in numbers]
        self._leader = min(
            (start.standing for start in self.finished), default=(math.inf, math.inf)
        )
        self._trace = past.trace
        self._paused = [start for start in past.paused if start.start in numbers]
        begun = {start.start for start in self.finished} | {start.start for start in self._paused}
        self._waiting = (number for number in numbers if number not in begun)
        self._left = len(numbers) - len(begun)
        errors = [self._leader[0], *(start.error for start in self._paused)]
        # The lowest relative error so far.
        self.best_error = min(errors) if objective.is_relative_error else math.inf
        self.on_target = any(start.reason is StopReason.TARGET_ERROR for start in self.finished)
        # The stage, iteration and row of the trace, of a start that moved last.
        self._latest = "start", 0, [math.inf, 0.0, -1.0, math.nan, math.inf]

    def latest(self) -> dict[str, Any]:
        """What a callback is told of a start that moved last. Not collective."""
        stage, iteration, (error, _, _, gamma_r, own) = self._latest
        return {
            "rank": self._recipe.rank,
            "stage": stage,
            "iteration": iteration,
            "relative_error": error,
            "gamma_r": gamma_r,
            "objective": float(self._objective.datafit.value(np.array(own))),
            "seconds": self._clock(),
        }

    @property
    def busy(self) -> bool:
        if self._extensible and self._last in self._pools:
            return bool(self._pools[self._last].iteration[0] < self._limits.max_iter)
        return bool(self._pools or self._paused or self._left)

    def admit(self) -> None:
        """Fill the free places, once there are enough of them to make a batch."""
        while self._paused and self._journal.vacancies:
            self._resume(self._paused.pop(0))
        count = min(self._journal.vacancies, self._left)
        if count and 4 * self._journal.vacancies >= self._capacity:
            numbers, self._left = list(itertools.islice(self._waiting, count)), self._left - count
            state = self._make_starts(self._whole_objective_of(0), numbers)
            self._journal.open(state)
            self._enter(0, state, fresh=True)

    def advance(self) -> None:
        """Make one iteration of the largest batch."""
        if not self._pools:
            return
        index = max(self._pools, key=lambda index: (len(self._pools[index]), index))
        stage, state, objective = self._stages[index], self._pools[index], self._objective_of(index)
        before = state.error
        open_window(state)
        stage.solver.step(objective, state, state.own)
        self._take_note(state)
        pace = stage.solver.pace(state.own)
        if stage.swaps and (due := stage.swaps.due(objective, state, before, pace)).any():
            whole = self._gathered(state)
            if (changed := stage.swaps.make(self._whole_objective_of(index), whole, due)).any():
                state.vectors = self._scattered(whole).vectors
                self._begin_anew(index, state, changed)
        state.steps += 1
        state.iteration += 1
        row = self._write(objective, state, self._names.index(stage.name))
        self._latest = stage.name, int(state.iteration[0]), row
        count_idle(state, self._tolerance(index), objective.precision)
        self._route(index)

    def snapshot(self) -> Snapshot:
        """The search as it stands. Its arrays are views, good until the next iteration."""
        paused = list(self._paused)
        for index, pool in self._pools.items():
            state = self._gathered(pool)
            blocks = None if state.residue is None else state.residue.save()
            for start in range(len(state)):
                one, trace = slice(start, start + 1), self._journal.trace(state, start)
                arrays = {name: array[one] for name, array in state.arrays().items()}
                residue = None if blocks is None else blocks[one]
                paused.append(Paused(self._recipe.keys[index], arrays, trace, residue))
        return Snapshot(self.finished, self._trace, self._names, paused, self._core, self._clock())

    def conclude(self, reason: StopReason) -> Snapshot:
        """End every start in progress with its best model so far."""
        while self._pools or self._paused:
            if self._pools:
                state = self._gathered(self._pools.popitem()[1])
            else:
                paused = self._paused.pop()
                state = paused.best_model()
                self._journal.open(state, paused.trace)
            self._finish(state, reason)
        self._objective.datafit.release()
        return self.snapshot()

    def _objective_of(self, index: int) -> Objective:
        return self._stand_in if self._recipe.is_on_core(index) else self._working

    def _whole_objective_of(self, index: int) -> Objective:
        return self._stand_in if self._recipe.is_on_core(index) else self._objective

    def _gathered(self, state: State) -> State:
        spread = self._working.data.spread
        return state.with_vectors(spread.whole) if spread else state

    def _scattered(self, state: State) -> State:
        spread = self._working.data.spread
        return state.with_vectors(spread.own) if spread else state

    def _is_on_core(self, state: State) -> bool:
        return state.vectors.shape[-1] < sum(self._objective.shape)

    def _tolerance(self, index: int) -> float:
        own, asked = self._stages[index].until_gain, self._limits.tol
        # A loose tolerance hurries the earlier stages too; a tight one matters only at the end.
        return asked if index == self._last else own and max(own, asked)

    def _take_note(self, state: State) -> None:
        mine = state.weights, state.vectors, state.error, state.own
        # Unlike CPUs or threads round differently, and the difference would grow.
        if self._working.data.spread:
            state.weights, state.error = self._objective.agree((state.weights, state.error))
        elif self._objective.data.factor_team.differ([*mine[:3], *vars(state.own).values()]):
            state.weights, state.vectors, state.error, state.own = self._objective.agree(mine)
        state.keep_best()
        if self._objective.is_relative_error:
            self.best_error = min(self.best_error, float(state.best_error.min()))

    def _write(self, objective: Objective, state: State, stage: int) -> list[float]:
        plain = objective.relative_errors(state.weights, state.vectors, state.error)
        self.best_error = min(self.best_error, float(plain.min()))
        return self._journal.write(state, plain, stage, self._clock()).tolist()

    def _begin_anew(self, index: int, state: State, changed: Array) -> None:
        """Renew the solver's variables for the starts whose models were changed under it."""
        part = state.select(changed)
        part.own = self._stages[index].solver.begin(self._objective_of(index), part)
        whole = state.arrays()
        for name, array in part.arrays().items():
            whole[name][changed] = array
        self._take_note(state)

    def _enter(self, index: int, state: State, fresh: bool = False) -> None:
        while self._stages[index].at_most == 0 and index < self._last:
            index += 1
        state.release()
        self._objective.datafit.release()
        if not self._recipe.is_on_core(index):
            self._lift(state)
        if index == self._last and self._recipe.attempt:
            state.weights, state.vectors = state.best_weights.copy(), state.best_vectors.copy()
        state = self._scattered(state)
        state.own = self._stages[index].solver.begin(self._objective_of(index), state)
        if index == self._last and self._recipe.attempt:
            # An error measured on the core is only as exact as the part that was discarded.
            state.best_error = np.full(len(state), np.inf)
        self._take_note(state)
        if fresh:
            self._write(self._objective_of(index), state, -1)
        state.steps[:] = state.idle[:] = state.next_swap[:] = 0
        state.mark = state.error.copy()
        self._add(index, state)

    def _resume(self, paused: Paused) -> None:
        index = paused.place_in(self._recipe)
        if index is None:
            state = paused.best_model()
            self._journal.open(state, paused.trace)
            # A model that has left the core has no use for it.
            passed = self._recipe.core is not None and not self._is_on_core(state)
            self._enter(self._last if passed else len(self._recipe.prepare), state)
            return
        solver = self._stages[index].solver
        state = self._scattered(State.from_arrays(paused.arrays, solver.variables))
        self._journal.open(state, paused.trace)
        solver.restore(self._objective_of(index), state, paused.residue)
        paused.residue = None
        self._add(index, state)

    def _add(self, index: int, state: State) -> None:
        self._pools[index] = self._pools[index].join(state) if index in self._pools else state
        self._route(index)

    def _route(self, index: int) -> None:
        """Send on the starts that have done with a stage."""
        state = self._pools[index]
        for which, destination in self._departures(index, state):
            if not which.any():
                continue
            if which.all():
                leavers = self._pools.pop(index)
            else:
                leavers, self._pools[index] = state.select(which), state.select(~which)
            leavers.release()
            leavers = self._gathered(leavers)
            if isinstance(destination, StopReason):
                self._finish(leavers, destination)
            elif destination is None:
                self._end_attempt(leavers)
            else:
                self._enter(destination, leavers)
            if index in self._pools:
                self._route(index)
            return

    def _departures(self, index: int, state: State) -> list[tuple[Array, StopReason | int | None]]:
        """Which starts leave for a stage, for their end, or (None) for the end of an attempt.

        The first entry that applies counts.
        """
        stage, limits, objective = self._stages[index], self._limits, self._objective_of(index)
        settled = has_converged(stage.solver, state, self._tolerance(index), objective.precision)
        spent, diverged = state.steps >= stage.at_most, ~(state.error < 1e30)
        for is_futile in self._recipe.gives_up:
            spent |= is_futile(objective, state, index == self._last)
        if index == self._last:
            limited = (state.iteration >= limits.max_iter) & (not self._extensible)
            return [
                (limits.reached(state), StopReason.TARGET_ERROR),
                (settled, StopReason.CONVERGED),
                (spent & (limits.tol > 0) | diverged, StopReason.STALLED),
                (limited, StopReason.MAX_ITER),
            ]
        on_core, ends_attempt = self._recipe.is_on_core(index), index + 1 == self._last
        return [
            (limits.reached(state), self._last if on_core else StopReason.TARGET_ERROR),
            (state.iteration >= tuning.LATE * limits.max_iter, self._last),
            (settled | spent | diverged, None if ends_attempt else index + 1),
        ]

    def _end_attempt(self, state: State) -> None:
        retry, first = self._recipe.retry, len(self._recipe.prepare)
        objective = self._whole_objective_of(first)
        again = retry(objective, state) if retry else np.zeros(len(state), bool)
        if again.all() or not again.any():
            self._enter(first if again.any() else self._last, state)
        else:
            self._enter(first, state.select(again))
            self._enter(self._last, state.select(~again))

    def _lift(self, state: State) -> None:
        if self._core and self._is_on_core(state):
            state.vectors = self._core.lift(state.vectors)
            state.best_vectors = self._core.lift(state.best_vectors)

    def _finish(self, state: State, reason: StopReason) -> None:
        state.release()
        self._lift(state)
        for index in range(len(state)):
            start = Finished(
                int(state.start[index]),
                float(state.best_error[index]),
                int(state.iteration[index]),
                reason,
                state.best_weights[index].copy(),
                state.best_vectors[index].copy(),
            )
            self.finished.append(start)
            if start.standing < self._leader:
                self._leader, self._trace = start.standing, self._journal.trace(state, index)
        self.on_target |= reason is StopReason.TARGET_ERROR
        self._journal.close(state)
