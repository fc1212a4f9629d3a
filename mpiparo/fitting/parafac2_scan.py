"""PARAFAC2 fits at several ranks, each with a second fit that some entries are hidden from."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.analysis.ranks import RankSummary, noise_gain, suggest_rank
from mpiparo.data.shared_slices import SharedSlices
from mpiparo.errors import log
from mpiparo.fitting.parafac2 import Parafac2Options, fit, stored_run
from mpiparo.fitting.scan_folder import Folder
from mpiparo.fitting.scanning import summary_of
from mpiparo.results.parafac2 import Parafac2Result
from mpiparo.results.result import Result, Scan
from mpiparo.results.scan_file import model_path, write_table
from mpiparo.search.control import RunControl
from mpiparo.search.stopping import UNFINISHED, StopReason


def scan_slices(
    data: SharedSlices,
    options: Parafac2Options,
    ranks: Sequence[int],
    held_out: float,
    control: RunControl,
    folder: Folder | None,
) -> Scan:
    """A fit that is stopped from outside ends the scan, with no row. Collective."""
    world, rows, results = data.ragged.team, list[RankSummary](), dict[int, Result]()
    training = data.without_some(held_out, options.seed) if held_out else None
    noise = noise_gain((data.rows, data.ragged.columns), data.entries)
    if folder:
        world.on_root(folder.clear)

    def run(on: SharedSlices, rank: int, name: str) -> Parafac2Result:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        path = str(folder.path / "checkpoints" / f"{name}.h5") if folder else None
        stored = stored_run(world, path, folder.keywords) if folder else None
        return fit(on, dataclasses.replace(options, rank=rank), control.restarted(), path, stored)

    def ended(reason: StopReason | None) -> Scan:
        rank, why = suggest_rank(rows, noise) if rows else (None, "No rank has been fitted yet.")
        table: dict[str, Any] = {
            "rows": tuple(rows),
            "suggested_rank": rank,
            "reason": why,
            "stop_reason": reason,
        }
        if folder:
            world.on_root(lambda: write_table(folder.path, table))
        return Scan(results=results, **table)

    for rank in ranks:
        found = last = run(data, rank, f"rank-{rank}")
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, rank, f"rank-{rank}-with-entries-held-out")
        if last.stop_reason in UNFINISHED:
            return ended(last.stop_reason)
        if folder:
            world.on_root(lambda: found.save(model_path(folder.path, found.rank)))  # noqa: B023
        rows.append(
            summary_of(found, {"held_out_error": training and _unseen_error(data, training, last)})
        )
        results[rank] = found
        ended(StopReason.INTERRUPTED)
    return ended(None)


def _unseen_error(data: SharedSlices, training: SharedSlices, found: Parafac2Result) -> float:
    sums, (scores, _, loadings) = np.zeros(2), found.factors
    pairs = zip(
        data.ragged.places, data.ragged.with_gaps(), training.ragged.with_gaps(), strict=True
    )
    for k, whole, rest in pairs:
        model = (
            found.profiles[k][data.used[k]] * (scores[k] * found.weights / data.norm)
        ) @ loadings.T
        hidden = np.isnan(rest) & ~np.isnan(whole)
        sums += np.sum((whole - model)[hidden] ** 2), np.sum(whole[hidden] ** 2)
    misfit, size = data.ragged.team.add(sums)
    return math.sqrt(misfit / size) if size else math.nan
