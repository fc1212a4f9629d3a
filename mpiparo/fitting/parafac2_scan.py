"""PARAFAC2 fits at several ranks, each with a second fit that some entries are hidden from."""

import dataclasses
import functools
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
    earlier = world.on_root(folder.finished)[0] if folder else {}
    if folder:
        world.on_root(folder.clear)

    def run(on: SharedSlices, rank: int, name: str) -> Parafac2Result:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        path = str(folder.path / "checkpoints" / f"{name}.h5") if folder else None
        stored = stored_run(world, path, folder.keywords) if folder else None
        return fit(on, dataclasses.replace(options, rank=rank), control.restarted(), path, stored)

    def judged(some: list[RankSummary], reason: StopReason | None) -> dict[str, Any]:
        rank, why = suggest_rank(some, noise) if some else (None, "No rank has been fitted yet.")
        return {"rows": tuple(some), "suggested_rank": rank, "reason": why, "stop_reason": reason}

    def store(reason: StopReason | None) -> None:
        if folder:
            kept = earlier | {row.rank: row for row in rows}
            table = judged([kept[rank] for rank in sorted(kept)], reason)
            world.on_root(lambda: write_table(folder.path, table))

    reason = None
    # Finished ranks resume at their ends, which also shows that they are of this data.
    for rank in sorted({*ranks, *earlier}):
        found = last = run(data, rank, f"rank-{rank}")
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, rank, f"rank-{rank}-with-entries-held-out")
        if last.stop_reason in UNFINISHED:
            reason = last.stop_reason
            break
        if folder:
            world.on_root(functools.partial(found.save, model_path(folder.path, rank)))
        unseen = _unseen_error(data, training, last) if training else None
        rows.append(summary_of(found, {"held_out_error": unseen}))
        results[rank] = found
        store(StopReason.INTERRUPTED)
    store(reason)
    asked = [row for row in rows if row.rank in ranks]
    return Scan(results={row.rank: results[row.rank] for row in asked}, **judged(asked, reason))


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
