"""Moving starts through the stages, in batches that are refilled as starts finish."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.search.records import Journal, Outcome, Paused, Snapshot
from mpiparo.search.stages import Entry, Stage
from mpiparo.search.stopping import Limits, StopReason, count_idle, has_converged
from mpiparo.solvers.starts import Starts, kick
from mpiparo.solvers.state import State
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.residue import new_residue

# The share of `max_iter` after which a start goes straight to the last stage.
_LATE = 0.8


class Search:
    """The starts that one team works on. Methods are collective over the tensor's team.

    Parameters
    ----------
    numbers
        The starts to run. Those that `past` has finished are skipped, and paused ones resumed.
    capacity
        How many starts advance at once; 1 on a distributed tensor.
    extensible
        Keep a start that reaches `max_iter` paused, so that a later run can take it further.
    """

    def __init__(
        self,
        tensor: Dense,
        stages: Sequence[Stage],
        starts: Starts,
        limits: Limits,
        numbers: Sequence[int],
        past: Snapshot,
        *,
        capacity: int = 1,
        extensible: bool = False,
        clock: Callable[[], float] = float,
    ) -> None:
        self.stages, self._starts, self._limits, self._clock = stages, starts, limits, clock
        self._tensor, self._compression = tensor, past.compression
        self._core = past.compression.tensor() if past.compression else tensor
        self._capacity, self._extensible, self._last = capacity, extensible, len(stages) - 1
        self._journal = Journal(capacity)
        self._pools: dict[int, State] = {}
        self.outcomes = [outcome for outcome in past.outcomes if outcome.start in numbers]
        self._leader = min((o.standing for o in self.outcomes), default=(math.inf, math.inf))
        self._trace = past.trace
        self._paused = [paused for paused in past.paused if int(paused.state.start[0]) in numbers]
        begun = {o.start for o in self.outcomes} | {int(p.state.start[0]) for p in self._paused}
        self._waiting = (number for number in numbers if number not in begun)
        self._left = len(numbers) - len(begun)
        self.best_error = min([self._leader[0], *(p.state.best_error[0] for p in self._paused)])
        self.on_target = any(o.reason is StopReason.TARGET_ERROR for o in self.outcomes)
        # The stage, iteration, error and γR of a start that moved last.
        self.latest = ("start", 0, math.inf, math.nan)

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
            state = self._starts.make(self._tensor_of(0), numbers)
            self._journal.open(state)
            self._enter(0, state, fresh=True)

    def advance(self) -> None:
        """Make one iteration of the largest batch."""
        if not self._pools:
            return
        index = max(self._pools, key=lambda index: (len(self._pools[index]), index))
        stage, state, tensor = self.stages[index], self._pools[index], self._tensor_of(index)
        stage.solver.step(tensor, state)
        state.steps += 1
        state.iteration += 1
        self._take_note(state)
        self._journal.write(state, index, self._clock())
        gamma_r = float(state.own["gamma_r"][0]) if "gamma_r" in state.own else math.nan
        self.latest = stage.name, int(state.iteration[0]), float(state.error[0]), gamma_r
        count_idle(state, self._tolerance(index), tensor.precision)
        self._route(index)

    def snapshot(self) -> Snapshot:
        """The search as it stands. Its residues are views, good until the next iteration."""
        paused = list(self._paused)
        for index, state in self._pools.items():
            blocks = None if state.residue is None else state.residue.blocks()
            for start in range(len(state)):
                one = slice(start, start + 1)
                alone = State.from_arrays({name: a[one] for name, a in state.arrays().items()})
                residue = None if blocks is None else blocks[one]
                paused.append(Paused(index, alone, self._journal.trace(state, start), residue))
        return Snapshot(self.outcomes, self._trace, paused, self._compression, self._clock())

    def conclude(self, reason: StopReason) -> Snapshot:
        """End every start in progress with its best model so far."""
        while self._pools or self._paused:
            if self._pools:
                index, state = self._pools.popitem()
            else:
                paused = self._paused.pop()
                index, state = paused.stage, paused.state
                self._journal.open(state, paused.trace)
            self._leave(index, state, self._last)
            self._finish(state, reason)
        return self.snapshot()

    def close(self) -> None:
        for state in self._pools.values():
            state.release()

    def _tensor_of(self, index: int) -> Dense:
        return self._core if self.stages[index].compressed else self._tensor

    def _tolerance(self, index: int) -> float:
        own, asked = self.stages[index].tol, self._limits.tol
        # A loose tolerance hurries the earlier stages too; a tight one matters only at the end.
        return asked if index == self._last else own and max(own, asked)

    def _take_note(self, state: State) -> None:
        team = self._tensor.team
        if team.size > 1:
            # Unequal rounding, as between unlike processors, must not part the processes' ways.
            mine = state.weights, state.vectors, state.error, state.own
            state.weights, state.vectors, state.error, state.own = team.broadcast(mine)
        state.keep_best()
        self.best_error = min(self.best_error, float(state.best_error.min()))

    def _enter(self, index: int, state: State, fresh: bool = False) -> None:
        if self.stages[index].budget == 0 and index < self._last:
            self._leave(index, state, index + 1)
            self._enter(index + 1, state, fresh)
            return
        stage, tensor = self.stages[index], self._tensor_of(index)
        if stage.entry is Entry.BEST:
            state.return_to_best()
        elif stage.entry is Entry.KICKED:
            kick(tensor, state, self._starts.nonneg)
        stage.solver.begin(tensor, state)
        if stage.entry is Entry.BEST:
            # An error measured on the core is only as exact as the part that was discarded.
            state.best_error = np.full(len(state), np.inf)
        self._take_note(state)
        if fresh:
            self._journal.write(state, -1, self._clock())
        state.steps[:] = state.idle[:] = 0
        state.mark = state.error.copy()
        self._add(index, state)

    def _resume(self, paused: Paused) -> None:
        state, tensor = paused.state, self._tensor_of(paused.stage)
        self._journal.open(state, paused.trace)
        if paused.residue is not None:
            state.residue = new_residue(tensor, 1)
            state.residue.load(paused.residue)
            paused.residue = None
        self.stages[paused.stage].solver.restore(tensor, state)
        self._add(paused.stage, state)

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
            if isinstance(destination, StopReason):
                self._leave(index, leavers, self._last)
                self._finish(leavers, destination)
            else:
                self._leave(index, leavers, destination)
                self._enter(destination, leavers)
            if index in self._pools:
                self._route(index)
            return

    def _departures(self, index: int, state: State) -> list[tuple[Array, StopReason | int]]:
        """Which starts leave for which stage or end. The first entry that applies counts."""
        stage, limits = self.stages[index], self._limits
        precision = self._tensor_of(index).precision
        settled = has_converged(stage.solver, state, self._tolerance(index), precision)
        spent, diverged = state.steps >= stage.budget, ~(state.error < 1e30)
        if index == self._last:
            return [
                (limits.reached(state), StopReason.TARGET_ERROR),
                (settled, StopReason.CONVERGED),
                (spent & (limits.tol > 0) | diverged, StopReason.STALLED),
                (
                    (state.iteration >= limits.max_iter) & (not self._extensible),
                    StopReason.MAX_ITER,
                ),
            ]
        done = settled | spent | diverged
        exact = state.best_error < max(1e-7, 100 * precision)
        late = state.iteration >= _LATE * limits.max_iter
        return [
            (limits.reached(state), self._last if stage.compressed else StopReason.TARGET_ERROR),
            (late | done & exact | settled & (state.steps <= stage.quick), self._last),
            (done, index + 1),
        ]

    def _leave(self, index: int, state: State, destination: int) -> None:
        state.release()
        if (
            self._compression
            and self.stages[index].compressed > self.stages[destination].compressed
        ):
            state.vectors = self._compression.lift(state.vectors)
            state.best_vectors = self._compression.lift(state.best_vectors)

    def _finish(self, state: State, reason: StopReason) -> None:
        for index in range(len(state)):
            outcome = Outcome(
                int(state.start[index]),
                float(state.best_error[index]),
                int(state.iteration[index]),
                reason,
                state.best_weights[index].copy(),
                state.best_vectors[index].copy(),
            )
            self.outcomes.append(outcome)
            if outcome.standing < self._leader:
                self._leader, self._trace = outcome.standing, self._journal.trace(state, index)
        self.on_target |= reason is StopReason.TARGET_ERROR
        self._journal.close(state)
