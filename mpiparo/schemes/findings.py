"""What a search has found: as its processes add it up, and as the user is told."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpiparo.results.summaries import aligned
from mpiparo.schemes import writing
from mpiparo.schemes.proved import height
from mpiparo.schemes.scheme import Scheme, better
from mpiparo.search.stopping import StopReason

# A search that has only schemes with other coefficients than −1, 0 and 1 gives up on smaller ones
# after this many more solutions, or this many rounds on each process.
PATIENT_SOLUTIONS, PATIENT_ROUNDS = 24, 600


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The outcome of some work. `waited` is the share of the patience that it used."""

    rounds: int = 0
    solutions: int = 0
    schemes: int = 0
    best: Scheme | None = None
    waited: float = 0.0
    error: float = math.inf
    border_rank: bool | None = None

    def __add__(self, later: "Findings") -> "Findings":
        closest = later if later.error < self.error else self
        return Findings(
            rounds=self.rounds + later.rounds,
            solutions=self.solutions + later.solutions,
            schemes=self.schemes + later.schemes,
            best=better(self.best, later.best),
            waited=self.waited + later.waited,
            error=closest.error,
            border_rank=closest.border_rank,
        )

    def updated(self, news: Sequence["Findings"]) -> "Findings":
        """The sum, with fresh patience if the coefficients have become smaller."""
        total = sum(news, self)
        simpler = total.best and (self.best is None or height(total.best) < height(self.best))
        return dataclasses.replace(total, waited=0.0) if simpler else total

    def suffice(self, count: int) -> bool:
        if self.best is None or self.schemes < count:
            return False
        return self.best.ternary or self.waited >= 1

    def report(
        self, rank: int, seed: int, processes: int, seconds: float, reason: StopReason | None
    ) -> "SchemeSearch":
        return SchemeSearch(
            scheme=self.best,
            rank=rank,
            rounds=self.rounds,
            solutions=self.solutions,
            schemes=self.schemes,
            relative_error=self.error if self.best is None else 0.0,
            border_rank=self.border_rank if self.best is None else False,
            stop_reason=reason,
            seed=seed,
            processes=processes,
            seconds=seconds,
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class SchemeSearch:
    """How a search for a scheme ended; or, for a callback, how it stands.

    Attributes
    ----------
    scheme
        The best that was found and verified, or None.
    rank
        The rank that was asked for. The scheme has fewer products if some proved idle.
    solutions, schemes
        How many numerical solutions were examined, and how many of them became exact.
    relative_error
        The lowest of any model: 0 with a scheme, and infinite before the first round.
    border_rank
        Whether that model came close with diverging terms; None if it was too soon to tell.
    stop_reason
        None while the search runs.
    """

    scheme: Scheme | None
    rank: int
    rounds: int
    solutions: int
    schemes: int
    relative_error: float
    border_rank: bool | None
    stop_reason: StopReason | None
    seed: int
    processes: int
    seconds: float

    def __repr__(self) -> str:
        state = f"{self.stop_reason} after " if self.stop_reason else ""
        run = {"search": f"{state}{self.rounds} rounds, {self.seconds:.3g} s, seed {self.seed}"}
        if self.scheme is not None:
            chosen = {"best of": f"{self.schemes} schemes"} if self.schemes > 1 else {}
            return aligned(
                writing.heading(self.scheme), writing.rows_of(self.scheme) | chosen | run
            )
        error = f"{self.relative_error:.3g}" if math.isfinite(self.relative_error) else "none yet"
        rows = {"lowest error": error, "diagnosis": self._diagnosis()} | run
        text = aligned(f"No scheme of {self.rank} products was found", rows)
        return f"{text}\nThis proves nothing: such a scheme may still exist."

    def _diagnosis(self) -> str:
        if self.solutions:
            return (
                f"{self.solutions} numerical solutions, not border rank, but none became "
                "fractions; they may be irrational"
            )
        return {
            True: "looks like border rank: the error nears zero only as terms diverge",
            False: "does not look like border rank",
            None: "too soon to tell whether it looks like border rank",
        }[self.border_rank]
