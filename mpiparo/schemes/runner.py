"""The loop of a search. The processes work apart, and meet often to pool their findings."""

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.parallel.team import Team
from mpiparo.schemes.chains import Chains
from mpiparo.schemes.checkpoint import Stored, write_checkpoint
from mpiparo.schemes.findings import Findings, SchemeSearch
from mpiparo.schemes.target import Target
from mpiparo.schemes.worker import Worker, WorkerState
from mpiparo.search.control import SLICE_SECONDS, RunControl
from mpiparo.search.stopping import StopReason


@dataclass(frozen=True, kw_only=True)
class SchemeProblem:
    """What is searched for. With `start`, only solutions near those terms are tried."""

    target: Target
    rank: int
    seed: int
    count: int
    start: Array | None


class SchemeRunner:
    """Goes on from what is stored, on any number of processes. Its methods are collective."""

    def __init__(
        self, world: Team, problem: SchemeProblem, stored: Stored, control: RunControl
    ) -> None:
        self._world, self._problem, self._control = world, problem, control
        self._findings = stored.findings
        self._began = control.began - stored.seconds
        # Streams are never used twice, so a process that joins repeats no earlier work.
        streams = stored.streams + max(0, world.size - len(stored.states))
        self._stored = dataclasses.replace(stored, streams=streams)
        if mine := stored.states[world.index :: world.size]:
            solved = [terms for state in mine for terms in state.solved]
            self._state = dataclasses.replace(mine[0], solved=solved)
        else:
            chains = Chains.unborn(problem.rank, sum(problem.target.spans))
            self._state = WorkerState(streams - world.size + world.index, chains)

    def run(self, checkpoint: str | None) -> SchemeSearch:
        world, problem = self._world, self._problem
        worker = Worker(problem.target, self._state, problem.seed, world.size)
        work = worker.search() if problem.start is None else worker.refine(problem.start)
        control = self._control.saving((lambda: self._save(checkpoint)) if checkpoint else None)
        while True:
            with world.together(), np.errstate(all="ignore"):
                news, exhausted = self._work(work)
            findings = self._findings = self._findings.updated(world.gather(news))
            wanted, asked = control.stop_reason(), control.notify(world, lambda: self._report(None))
            # A given model offers nothing new after a while, unlike the chains.
            barren = problem.start is not None and findings.best is None and findings.waited >= 1
            wanted = wanted or asked or (StopReason.STALLED if exhausted or barren else None)
            ended = StopReason.CONVERGED if findings.suffice(problem.count) else None
            if reason := control.save_if_due(world, wanted, ended):
                return world.broadcast(self._report(reason))

    def _work(self, work: Iterator[Findings | None]) -> tuple[Findings, bool]:
        """One slice: its findings, and whether the work has ended.

        It stops at each solution, so that a lone process's outcome does not depend on the clock.
        """
        news, until = Findings(), min(time.monotonic() + SLICE_SECONDS, self._control.deadline)
        if self._findings.suffice(self._problem.count):
            return news, False
        for findings in work:
            if findings is not None:
                news += findings
            impatient = self._findings.waited < 1 <= self._findings.waited + news.waited
            if news.solutions or impatient or time.monotonic() >= until:
                return news, False
        return news, True

    def _save(self, path: str) -> None:
        stored = dataclasses.replace(
            self._stored,
            findings=self._findings,
            states=self._world.collect(self._state),
            seconds=time.monotonic() - self._began,
        )
        self._world.on_root(lambda: write_checkpoint(path, stored))

    def _report(self, reason: StopReason | None) -> SchemeSearch:
        seconds = time.monotonic() - self._began
        problem, size = self._problem, self._world.size
        return self._findings.report(problem.rank, problem.seed, size, seconds, reason)
