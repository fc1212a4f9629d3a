"""Fits at several ranks, each with a second fit that some entries are hidden from. Collective."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from mpiparo.analysis.ranks import RankSummary, noise_gain, suggest_rank
from mpiparo.data.distribution import Distributed
from mpiparo.data.held_out import holding_out
from mpiparo.errors import log
from mpiparo.fitting.cross_validation import scores
from mpiparo.fitting.dispersion import with_dispersion
from mpiparo.fitting.fit import fit, fit_as_given
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.restart import Restart, identity_of
from mpiparo.fitting.safeguards import safeguarded
from mpiparo.fitting.scan_folder import Folder
from mpiparo.fitting.splitting import Splitter
from mpiparo.results.result import Result, Scan
from mpiparo.results.result_file import write_result
from mpiparo.results.scan_file import model_path, write_table
from mpiparo.results.summaries import objective_words
from mpiparo.search.control import RunControl
from mpiparo.search.stopping import UNFINISHED, StopReason

# The figures that a scan may be told to skip.
_OPTIONAL = ("held_out_error", "held_out_loss", "split_half")
_NONE_HELD_OUT = (
    "All ranks share one compression, so no entries are held out. Those would cost one read a "
    "sweep; for them, give the method as Auto(compress=False) or als."
)


def scan_ranks(
    distributed: Distributed,
    options: FitOptions,
    ranks: Sequence[int],
    held_out: float,
    control: RunControl,
    folder: Folder | None,
    splitter: Splitter | None,
) -> Scan:
    """Fit each rank in turn. A fit that is stopped from outside ends the scan, with no row."""
    world = distributed.world
    is_older = folder is not None and world.on_root(folder.is_older)
    if held_out and distributed.tensor.is_sketched:
        held_out = 0.0
        distributed = dataclasses.replace(distributed, notes=(*distributed.notes, _NONE_HELD_OUT))
        if world.is_root:
            log.info("%s", _NONE_HELD_OUT)
    rest = holding_out(distributed.tensor, world, held_out, options.seed, is_older)
    training = None if rest is None else dataclasses.replace(distributed, tensor=rest)
    # An older scan's further ranks must be comparable with its stored ones.
    options = options.with_spec(keep_outliers=options.spec.keep_outliers or is_older)
    init = "auto" if distributed.storage() else "svd"
    if folder:
        world.on_root(folder.clear)
    # Ranks can be compared only under one dispersion, and the highest inflates it least.
    stored = world.on_root(folder.stored) if folder else None
    options = with_dispersion(fit_as_given, distributed, options, control, stored)

    def run(on: Distributed, own: FitOptions, name: str) -> Result:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        return fit(on, own, control.restarted(), folder.restart(world, name) if folder else None)

    table = _Table(distributed, folder, *(world.on_root(folder.finished) if folder else ({}, {})))
    for rank in table.rows:
        own = dataclasses.replace(options, rank=rank, init=init)
        for on, name in zip((distributed, training), _names(rank), strict=True):
            _check_stored(on, own, cast(Folder, folder).restart(world, name))
    for rank in ranks:
        own = dataclasses.replace(options, rank=rank, init=init)
        if table.has(own, training is not None, splitter):
            continue
        if table.rows:
            # A table with rows still to come is read only if the scan dies before the next.
            table.store(StopReason.INTERRUPTED)
        found = last = run(distributed, own, _names(rank)[0])
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, own, _names(rank)[1])
        if last.stop_reason in UNFINISHED:
            return table.ended(ranks, last.stop_reason)
        figures = world.broadcast(scores(distributed.tensor, rest, own.spec.loss, found, last))
        if splitter:
            validation = splitter.validate(found, own, control)
            if validation is None or validation.stop_reason:
                return table.ended(ranks, control.agreed_reason(world))
            table.split_along(splitter.mode)
            figures["split_half"] = validation.match
        table.add(found, figures)
    return table.ended(ranks, None)


@dataclasses.dataclass(eq=False)
class _Table:
    """The finished ranks, with those that only an earlier run in the folder asked for."""

    data: Distributed
    folder: Folder | None
    rows: dict[int, RankSummary]
    results: dict[int, Result]
    split_mode: int | None = None

    def has(self, options: FitOptions, held_out: bool, splitter: Splitter | None) -> bool:
        """Whether a rank's row has all that is asked for."""
        row, found = self.rows.get(options.rank), self.results.get(options.rank)
        if row is None or found is None or found.options["max_iter"] != options.limits.max_iter:
            return False
        if splitter and (row.split_half is None or self.split_mode not in (None, splitter.mode)):
            return False
        return row.held_out_error is not None or not held_out

    def split_along(self, mode: int) -> None:
        if self.split_mode not in (None, mode):
            self.rows = {k: dataclasses.replace(r, split_half=None) for k, r in self.rows.items()}
        self.split_mode = mode

    def add(self, found: Result, figures: dict[str, Any]) -> None:
        with self.data.world.together():
            if self.folder and self.data.world.is_root:
                write_result(found, model_path(self.folder.path, found.rank))
        earlier = {name: getattr(self.rows.get(found.rank), name, None) for name in _OPTIONAL}
        new = {name: value for name, value in figures.items() if value is not None}
        self.rows[found.rank], self.results[found.rank] = summary_of(found, earlier | new), found

    def store(self, stop_reason: StopReason | None) -> None:
        if folder := self.folder:
            table = self._judged(sorted(self.rows), stop_reason) | {"split_mode": self.split_mode}
            self.data.world.on_root(lambda: write_table(folder.path, table))

    def ended(self, ranks: Sequence[int], stop_reason: StopReason | None) -> Scan:
        self.store(stop_reason)
        asked = [rank for rank in ranks if rank in self.rows]
        return Scan(results={k: self.results[k] for k in asked}, **self._judged(asked, stop_reason))

    def _judged(self, ranks: Sequence[int], stop_reason: StopReason | None) -> dict[str, Any]:
        rows, rank, reason = [self.rows[k] for k in ranks], None, "No rank has been fitted yet."
        if rows:
            rank, reason = suggest_rank(rows, _noise(self.data, [self.results[k] for k in ranks]))
        found = {"rows": tuple(rows), "suggested_rank": rank, "reason": reason}
        return found | {"stop_reason": stop_reason}


def _names(rank: int) -> tuple[str, str]:
    return f"rank-{rank}", f"rank-{rank}-with-entries-held-out"


def _check_stored(data: Distributed | None, options: FitOptions, restart: Restart) -> None:
    """Refuse to put this scan's rows beside those of other data or options."""
    if data is not None and restart.stored is not None:
        identity = identity_of(data, safeguarded(data, options, restart.stored), restart)
        restart.check(data.world, identity)


def _noise(data: Distributed, results: Sequence[Result]) -> float:
    """What a component gains from noise. Shrinkage keeps it from fitting any."""
    if any(found.options.get("shrinkage") for found in results):
        return 0.0
    counts = data.tensor.counts()
    return noise_gain(tuple(map(np.count_nonzero, counts)), counts[0].sum())


def summary_of(found: Result, figures: dict[str, Any]) -> RankSummary:
    by_loss = bool(objective_words(found))
    errors = [math.sqrt(s.objective) if by_loss else s.relative_error for s in found.starts]
    ranked = sorted(
        (error, -start.match) for error, start in zip(errors, found.starts, strict=True)
    )
    floor = 0 if by_loss else 1e-9
    matches = [-match for error, match in ranked[1:] if error <= 1.01 * ranked[0][0] + floor]
    return RankSummary(
        rank=found.rank,
        relative_error=found.relative_error,
        core_consistency=found.diagnostics.core_consistency,
        stability=float(np.mean(matches)) if matches else None,
        degenerate=bool(found.diagnostics.degenerate_components),
        **figures,
    )
