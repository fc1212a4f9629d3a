"""The loop of a hunt. The processes work apart, and meet often to pool their findings."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.parallel.team import Team
from mpiparo.schemes.chains import Chains
from mpiparo.schemes.findings import Findings, SchemeSearch
from mpiparo.schemes.hunt_file import Stored, write_hunt
from mpiparo.schemes.hunter import Hunter, Station
from mpiparo.schemes.target import Target
from mpiparo.search.stopping import StopReason

_SLICE_SECONDS = 0.05
# When processes disagree, the later reason prevails.
_REASONS = [None, *StopReason]


@dataclass(frozen=True, kw_only=True)
class SchemeProblem:
    """What is hunted. With `start`, only solutions near those terms are tried."""

    target: Target
    rank: int
    seed: int
    count: int
    start: Array | None


@dataclass(frozen=True, kw_only=True)
class Reins:
    """How the outside steers a hunt. Times are on the scale of `time.monotonic`."""

    began: float
    deadline: float
    pending: Callable[[], StopReason | None]
    callback: Callable[[SchemeSearch], object] | None
    checkpoint: str | None
    checkpoint_every: float


class SchemeRunner:
    """Goes on from what is stored, on any number of processes. Its methods are collective."""

    def __init__(self, world: Team, problem: SchemeProblem, stored: Stored, reins: Reins) -> None:
        self._world, self._problem, self._reins = world, problem, reins
        self._findings = stored.findings
        self._began = reins.began - stored.seconds
        # Streams are never used twice, so a process that joins repeats no earlier work.
        streams = stored.streams + max(0, world.size - len(stored.stations))
        self._stored = dataclasses.replace(stored, streams=streams)
        if mine := stored.stations[world.index :: world.size]:
            solved = [terms for station in mine for terms in station.solved]
            self._station = dataclasses.replace(mine[0], solved=solved)
        else:
            chains = Chains.unborn(problem.rank, sum(problem.target.spans))
            self._station = Station(streams - world.size + world.index, chains)

    def run(self) -> SchemeSearch:
        hunter = Hunter(self._problem.target, self._station, self._problem.seed, self._world.size)
        start, reins = self._problem.start, self._reins
        work = hunter.search() if start is None else hunter.refine(start)
        saved_at = time.monotonic()
        while True:
            with self._world.together(), np.errstate(all="ignore"):
                news, ended = self._work(work)
            self._findings = self._findings.updated(self._world.gather(news))
            with self._world.together():
                wish = self._wish(ended)
            due = time.monotonic() - saved_at >= reins.checkpoint_every
            code, anywhere_due = self._world.largest(_REASONS.index(wish), due)
            reason = _REASONS[int(code)]
            if self._findings.suffice(self._problem.count):
                reason = StopReason.CONVERGED
            if reins.checkpoint is not None and (reason or anywhere_due):
                self._save(reins.checkpoint)
                saved_at = time.monotonic()
            if reason:
                return self._world.broadcast(self._report(reason))

    def _work(self, work: Iterator[Findings | None]) -> tuple[Findings, bool]:
        """One slice: its findings, and whether the work has ended.

        It stops at each solution, so that a lone process's outcome does not depend on the clock.
        """
        news, until = Findings(), min(time.monotonic() + _SLICE_SECONDS, self._reins.deadline)
        if self._findings.suffice(self._problem.count):
            return news, False
        for findings in work:
            if findings is not None:
                news += findings
            impatient = self._findings.waited < 1 <= self._findings.waited + news.waited
            if news.solutions or impatient or time.monotonic() >= until:
                return news, False
        return news, True

    def _wish(self, ended: bool) -> StopReason | None:
        findings, reins = self._findings, self._reins
        wish = reins.pending()
        if time.monotonic() >= reins.deadline:
            wish = wish or StopReason.TIME_LIMIT
        answer = None if reins.callback is None else reins.callback(self._report(None))
        if answer is True or answer is np.True_:
            wish = wish or StopReason.CALLBACK
        # A given model offers nothing new after a while, unlike the chains.
        barren = self._problem.start is not None and findings.best is None and findings.waited >= 1
        return wish or (StopReason.STALLED if ended or barren else None)

    def _save(self, path: str) -> None:
        stored = dataclasses.replace(
            self._stored,
            findings=self._findings,
            stations=self._world.collect(self._station),
            seconds=time.monotonic() - self._began,
        )
        self._world.on_root(lambda: write_hunt(path, stored))

    def _report(self, reason: StopReason | None) -> SchemeSearch:
        seconds = time.monotonic() - self._began
        problem, size = self._problem, self._world.size
        return self._findings.report(problem.rank, problem.seed, size, seconds, reason)
