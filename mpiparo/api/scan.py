"""Choosing the rank."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.analysis.ranks import RankSummary, noise_gain, suggest_rank
from mpiparo.api.split_half import Splitter
from mpiparo.checks import as_path, listed, real_number, whole_number
from mpiparo.data.distribution import Distributed, distribute
from mpiparo.data.options import DataOptions
from mpiparo.data.slices import readings
from mpiparo.errors import InputError
from mpiparo.fitting import options as check
from mpiparo.fitting.arguments import Modes, Rng, raise_if_interrupted, shared_seed, steered
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import job_for
from mpiparo.fitting.restart import stored_as
from mpiparo.fitting.scanning import Folder, scan_ranks
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.objective.losses import Huber
from mpiparo.objective.spec import ObjectiveSpec, fixed_paths
from mpiparo.parallel.team import check_same_everywhere
from mpiparo.results.result import Result, Scan
from mpiparo.results.scan_file import write_table
from mpiparo.search.driver import Callback
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.options import Method, as_method


def scan(
    data: object,
    ranks: Iterable[int],
    *,
    method: str | Method = "auto",
    nonneg: Modes = False,
    loss: str | Huber = "squares",
    entry_weights: object = None,
    constraints: Mapping[int, object] | None = None,
    ridge: float | None = None,
    keep_outliers: bool = False,
    center: Sequence[int] | None = None,
    scale: Sequence[int] | None = None,
    exclude: object = None,
    rng: Rng = 0,
    starts: int = defaults.SCAN_STARTS,
    held_out: float = defaults.HELD_OUT,
    split_half: int | bool = False,
    max_iter: int = defaults.MAX_ITER,
    tol: float = defaults.TOL,
    time_limit: float | None = None,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    storage: str = "auto",
    mask: object = None,
    missing_value: float | None = None,
    dtype: DTypeLike = "float64",
    layout: str = "auto",
    shared_memory: bool = True,
    output: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    callback: Callback | None = None,
    comm: Any = None,
) -> Scan:
    """Fit a tensor at several ranks, compare the fits, and suggest a rank.

    Parameters
    ----------
    starts
        For each rank; the first is the SVD start.
    held_out
        The share of the entries that a second fit of each rank must predict; 0 skips those fits.
    split_half
        True, or the mode of the samples if that is not 0, adds each rank's split-half match.
    output, resume, force
        A folder for the table, every model and checkpoints; and whether to go on with a scan that
        is there already, or to replace it.

    The other arguments are those of `decompose`.
    """
    reading = dataset, mask, missing_value, dtype, layout, shared_memory, modes, read_as
    source = DataOptions(
        data, *reading, entry_weights, exclude, center, scale, absent, duplicates, storage
    )
    with steered(comm, time_limit, callback, output is not None) as (world, steering):
        seed = shared_seed(world, rng)
        spec = world.on_root(lambda: ObjectiveSpec.of(loss, constraints, ridge, keep_outliers))
        with world.together():
            settings = functools.partial(
                FitOptions,
                spec=spec,
                method=as_method(method),
                nonneg=check.as_nonneg(nonneg),
                init="svd",
                seed=seed,
                starts=whole_number("starts", starts, 1),
                limits=check.as_limits(max_iter, tol),
            )
            wanted, share = _checked_ranks(ranks), _checked_share(held_out)
            plans = [settings(rank=rank) for rank in wanted]
            if resume and output is None:
                raise InputError("--resume needs the folder of a scan. Add -o FOLDER.")
        check_same_everywhere(world, plans[0].described() | {"ranks": wanted, "held_out": share})
        folder = None
        if world.broadcast(output is not None):
            path = world.on_root(lambda: as_path("the output", output))
            folder = Folder(Path(path), resume, force, source.paths + fixed_paths(constraints))
            source = stored_as(source, world.on_root(folder.stored))
        rows: list[RankSummary] = []
        results: dict[int, Result] = {}
        with (
            folder.prepared(world, wanted) if folder else contextlib.nullcontext(),
            distribute(
                source,
                world,
                functools.partial(job_for, dataclasses.replace(plans[-1], init="auto")),
            ) as distributed,
        ):
            splitter = None
            if world.broadcast(split_half is not False and split_half is not None):
                mode = world.broadcast(0 if split_half is True else split_half)
                splitter = Splitter.of(source, distributed, plans[0], mode, defaults.SPLITS)
            for found, row in scan_ranks(distributed, plans, share, steering, folder, splitter):
                if row is not None:
                    rows.append(row)
                    results[row.rank] = found
                # A table with rows still to come is read only if the scan dies before the next.
                pending = StopReason.INTERRUPTED if len(rows) < len(plans) else None
                table = _table(
                    rows, _noise(distributed, results), pending if row else found.stop_reason
                )
                if folder is not None:
                    world.on_root(functools.partial(write_table, folder.path, table))
        outcome = Scan(results=results, **table)
        raise_if_interrupted(world, steering, outcome)
    return outcome


def _noise(data: Distributed, results: dict[int, Result]) -> float:
    """What a component gains from noise. Shrinkage keeps it from fitting any."""
    if any(found.options["shrinkage"] for found in results.values()):
        return 0.0
    counts = readings(data.tensor)
    return noise_gain(tuple(map(np.count_nonzero, counts)), counts[0].sum())


def _table(rows: list[RankSummary], noise: float, stop_reason: StopReason | None) -> dict[str, Any]:
    rank, reason = suggest_rank(rows, noise) if rows else (None, "No rank has been fitted yet.")
    return {
        "rows": tuple(rows),
        "suggested_rank": rank,
        "reason": reason,
        "stop_reason": stop_reason,
    }


def _checked_ranks(ranks: object) -> list[int]:
    if not (items := listed(ranks)):
        raise InputError(f"ranks is {ranks!r}. Give some ranks, such as range(1, 7).")
    return sorted({whole_number("a rank", rank, 1) for rank in items})


def _checked_share(held_out: object) -> float:
    if (share := real_number("held_out", held_out, 0)) >= 1:
        raise InputError(f"held_out is {held_out}. Give a share below 1, such as 0.1.")
    return share
