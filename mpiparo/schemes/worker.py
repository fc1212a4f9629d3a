"""One process's share of a search: it moves its chains, and makes their solutions exact."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import split_weights
from mpiparo.schemes import newton
from mpiparo.schemes.chains import Chains, Landscape
from mpiparo.schemes.findings import PATIENT_ROUNDS, PATIENT_SOLUTIONS, Findings
from mpiparo.schemes.rounding import exact_scheme
from mpiparo.schemes.target import Target
from mpiparo.schemes.terms import Steps, balanced

# The closest model so far is followed down its slope at intervals of this many turns.
_PROBE_EVERY = 32
_NOISE = 0.1, 0.6
# Border rank: a term outweighs the whole tensor, and the residual is far below a typical entry.
_HEAVY, _CLOSE = 2.0, 0.1


@dataclass
class WorkerState:
    """All that a process needs to go on.

    Each turn has its own random numbers, from the seed and the `stream`. `solved` awaits rounding.
    `record` is the chains' lowest squared error, and `unprobed` has its model until that is probed.
    """

    stream: int
    chains: Chains
    turn: int = 0
    record: float = math.inf
    solved: list[Array] = field(default_factory=list)
    unprobed: list[Array] = field(default_factory=list)


class Worker:
    """Its generators yield often. The state changes only along with the findings they yield."""

    def __init__(self, target: Target, state: WorkerState, seed: int, processes: int) -> None:
        self._target, self._tensor = target, target.values
        self._state, self._seed, self._processes = state, seed, processes

    def search(self) -> Iterator[Findings | None]:
        state = self._state
        landscape = Landscape(self._target, state.chains.kept.shape[1])
        while True:
            if state.solved:
                findings = yield from self._examine(state.solved[0])
                del state.solved[0]
            elif state.unprobed and state.turn % _PROBE_EVERY == _PROBE_EVERY - 1:
                terms = yield from newton.settled(self._tensor, state.unprobed[0])
                findings = self._verdict(terms)
                state.solved += [terms] * self._is_solution(terms)
                state.unprobed.clear()
            else:
                findings = self._round(landscape)
            state.turn += 1
            yield findings

    def refine(self, start: Array) -> Iterator[Findings | None]:
        """Round a given model, and then solutions near it. Ends if it leads to no solution."""
        start = yield from newton.settled(self._tensor, start)
        yield self._verdict(start)
        while self._is_solution(start):
            rng, first = self._rng(), self._state.turn == self._state.stream == 0
            noise = 0 if first else rng.uniform(*_NOISE) * rng.standard_normal(start.shape)
            findings = yield from self._examine(start + noise)
            self._state.turn += 1
            yield findings + Findings(waited=(not findings.solutions) / PATIENT_SOLUTIONS)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._state.stream, self._state.turn, self._seed])

    def _round(self, landscape: Landscape) -> Findings:
        state, error = self._state, math.inf
        solved, errors = landscape.advance(state.chains, self._rng())
        state.solved += map(landscape.restored, state.chains.trial[solved])
        if errors.min() < state.record:
            state.record = float(errors.min())
            state.unprobed = [landscape.restored(state.chains.trial[errors.argmin()])]
            error = self._verdict(state.unprobed[0]).error
        return Findings(rounds=1, waited=1 / (PATIENT_ROUNDS * self._processes), error=error)

    def _examine(self, terms: Array) -> Steps[Findings]:
        solution = yield from newton.refit(self._tensor, terms, np.ones(terms.shape, bool))
        # With terms to spare the descent often crawls, until rounding has fixed some entries.
        terms = balanced(terms if solution is None else solution, self._tensor.shape)
        scheme = yield from exact_scheme(self._target, terms)
        if solution is None and scheme is None:
            return Findings()
        return Findings(
            solutions=1,
            schemes=int(scheme is not None),
            best=scheme,
            waited=1 / PATIENT_SOLUTIONS,
            error=self._verdict(terms).error,
            border_rank=False,
        )

    def _is_solution(self, terms: Array) -> bool:
        exact = np.linalg.norm(newton.residual(self._tensor, terms)) < newton.EXACT
        return bool(exact and np.abs(terms).max() < newton.LARGEST)

    def _verdict(self, terms: Array) -> Findings:
        error = float(np.linalg.norm(newton.residual(self._tensor, terms)))
        norm = float(np.linalg.norm(self._tensor))
        heavy = split_weights(terms, self._tensor.shape)[0].max() > _HEAVY * norm
        close = error < _CLOSE * np.median(np.abs(self._tensor[self._tensor != 0]))
        border = bool(heavy and close) and not self._is_solution(terms)
        return Findings(error=error / norm, border_rank=border)
