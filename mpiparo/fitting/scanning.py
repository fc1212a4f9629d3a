"""Fits at several ranks, each with a second fit that some entries are hidden from. Collective."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis.ranks import RankSummary, noise_gain, suggest_rank
from mpiparo.data.distribution import Distributed
from mpiparo.data.held_out import holding_out
from mpiparo.errors import log
from mpiparo.fitting.cross_validation import scores
from mpiparo.fitting.fit import fit
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.scan_folder import Folder
from mpiparo.fitting.splitting import Splitter
from mpiparo.results.result import Result, Scan
from mpiparo.results.result_file import write_result
from mpiparo.results.scan_file import model_path, write_table
from mpiparo.results.summaries import objective_words
from mpiparo.search.control import RunControl
from mpiparo.search.stopping import UNFINISHED, StopReason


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
    rest = holding_out(distributed.tensor, world, held_out, options.seed, is_older)
    training = None if rest is None else dataclasses.replace(distributed, tensor=rest)
    # An older scan's further ranks must be comparable with its stored ones.
    options = options.with_spec(keep_outliers=options.spec.keep_outliers or is_older)
    init = "auto" if distributed.tensor.is_listed else "svd"
    if folder:
        world.on_root(folder.clear)

    def run(on: Distributed, own: FitOptions, name: str) -> Result:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        return fit(on, own, control.restarted(), folder.restart(world, name) if folder else None)

    def table(stop_reason: StopReason | None) -> dict[str, Any]:
        rank, reason = None, "No rank has been fitted yet."
        if rows:
            rank, reason = suggest_rank(rows, _noise(distributed, results))
        found = {"rows": tuple(rows), "suggested_rank": rank, "reason": reason}
        if folder:
            world.on_root(lambda: write_table(folder.path, found | {"stop_reason": stop_reason}))
        return found | {"stop_reason": stop_reason}

    rows: list[RankSummary] = []
    results: dict[int, Result] = {}
    for rank in ranks:
        if rows:
            # A table with rows still to come is read only if the scan dies before the next.
            table(StopReason.INTERRUPTED)
        own, match = dataclasses.replace(options, rank=rank, init=init), None
        found = last = run(distributed, own, f"rank-{rank}")
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, own, f"rank-{rank}-with-entries-held-out")
        if last.stop_reason in UNFINISHED:
            return Scan(results=results, **table(last.stop_reason))
        if splitter:
            if (validation := splitter.validate(found, own, control)) is None:
                reason = world.broadcast(control.pending() or StopReason.TIME_LIMIT)
                return Scan(results=results, **table(reason))
            match = validation.match
        with world.together():
            if folder and world.is_root:
                write_result(found, model_path(folder.path, rank))
        figures = world.broadcast(scores(distributed.tensor, rest, own.spec.loss, found, last))
        rows.append(_row(found, figures | {"split_half": match}))
        results[rank] = found
    return Scan(results=results, **table(None))


def _noise(data: Distributed, results: dict[int, Result]) -> float:
    """What a component gains from noise. Shrinkage keeps it from fitting any."""
    if any(found.options["shrinkage"] for found in results.values()):
        return 0.0
    counts = data.tensor.counts()
    return noise_gain(tuple(map(np.count_nonzero, counts)), counts[0].sum())


def _row(found: Result, figures: dict[str, Any]) -> RankSummary:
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
