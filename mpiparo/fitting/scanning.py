"""Fits at several ranks, each with a second fit that some entries are hidden from. Collective."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo import defaults
from mpiparo.analysis.ranks import RankSummary
from mpiparo.api.split_half import Splitter
from mpiparo.data.distribution import Distributed
from mpiparo.data.held_out import holding_out
from mpiparo.data.sparse import Sparse
from mpiparo.errors import InputError, log
from mpiparo.fitting.cross_validation import held_out_error, held_out_loss, mean_loss
from mpiparo.fitting.fit import Steering, fit
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.restart import Restart, predates_safeguards
from mpiparo.formats.files import cannot_write, check_writable, same_file
from mpiparo.objective.losses import SQUARES, Loss
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.results.result_file import write_result
from mpiparo.results.scan_file import TABLE, model_path
from mpiparo.results.summaries import objective_words
from mpiparo.search.checkpoint import read_identity
from mpiparo.search.stopping import UNFINISHED, StopReason


@dataclass(frozen=True)
class Folder:
    """Where a scan keeps its table, its models and its checkpoints."""

    path: Path
    resume: bool
    force: bool
    keep: Sequence[str]

    @contextlib.contextmanager
    def prepared(self, world: Team, ranks: Sequence[int]) -> Iterator[None]:
        """Make the folder, and refuse now what would fail later. If it stays empty, it goes."""
        inner = self.path / "checkpoints"
        new = world.on_root(lambda: [p for p in (inner, *inner.parents) if not os.path.lexists(p)])
        try:
            world.on_root(lambda: self._prepare(ranks))
            yield
        finally:
            for path in new if world.is_root else ():
                with contextlib.suppress(OSError):
                    path.rmdir()

    def _prepare(self, ranks: Sequence[int]) -> None:
        checkpoints = self.path / "checkpoints"
        if not (self.resume or self.force) and any(checkpoints.glob("*.h5")):
            raise InputError(
                f"{self.path} holds a scan already. Add --resume to go on with it, or --force."
            )
        try:
            checkpoints.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(self.path, error) from error
        replace = self.force or (self.resume and any(checkpoints.glob("*.h5")))
        for path in (self.path / TABLE, *(model_path(self.path, rank) for rank in ranks)):
            check_writable(path, replace=replace, keep=self.keep)

    def stored(self) -> dict[str, Any] | None:
        """What one of the checkpoints belongs to, if they are to be resumed."""
        return next(self._identities(), None)

    def is_older(self) -> bool:
        return any(map(predates_safeguards, self._identities()))

    def _identities(self) -> Iterator[dict[str, Any] | None]:
        paths = sorted((self.path / "checkpoints").glob("rank-*.h5")) if self.resume else []
        return map(read_identity, paths)

    def clear(self) -> None:
        """With `force`, remove an earlier scan, whose other ranks would pass for this one's."""
        if self.resume or not self.force:
            return
        stored = list((self.path / "checkpoints").glob("rank-*.h5"))
        for path in (self.path / TABLE, *(self.path / each.name for each in stored), *stored):
            if not any(same_file(path, other) for other in self.keep):
                try:
                    path.unlink(missing_ok=True)
                except OSError as error:
                    raise cannot_write(path, error) from error

    def restart(self, world: Team, name: str) -> Restart:
        path, every = self.path / "checkpoints" / f"{name}.h5", defaults.CHECKPOINT_EVERY
        return Restart.find(
            world, path, every, resume=self.resume, force=self.force, keep=self.keep
        )


def scan_ranks(
    distributed: Distributed,
    plans: Sequence[FitOptions],
    held_out: float,
    steering: Steering,
    folder: Folder | None,
    splitter: Splitter | None = None,
) -> Iterator[tuple[Result, RankSummary | None]]:
    """Yield each rank's fit and row. A fit that was stopped from outside ends it, with no row."""
    world = distributed.world
    is_older = folder is not None and world.on_root(folder.is_older)
    rest = holding_out(distributed.tensor, world, held_out, plans[0].seed, is_older)
    if is_older:
        # Further ranks must be comparable with the stored ones.
        spec = dataclasses.replace(plans[0].spec, keep_outliers=True)
        plans = [dataclasses.replace(settings, spec=spec) for settings in plans]
    if isinstance(distributed.tensor, Sparse):
        plans = [dataclasses.replace(settings, init="auto") for settings in plans]
    training = None if rest is None else dataclasses.replace(distributed, tensor=rest)
    if folder:
        world.on_root(folder.clear)

    def run(on: Distributed, settings: FitOptions, name: str) -> Result:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        restart = folder.restart(world, name) if folder else None
        return fit(on, settings, steering.restarted(), restart)

    for settings in plans:
        found = last = run(distributed, settings, f"rank-{settings.rank}")
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, settings, f"rank-{settings.rank}-with-entries-held-out")
        validation = None
        if splitter and last.stop_reason not in UNFINISHED:
            validation = splitter.validate(found, settings, steering)
            if validation is None:
                reason = world.broadcast(steering.pending() or StopReason.TIME_LIMIT)
                last = dataclasses.replace(found, stop_reason=reason)
        if last.stop_reason in UNFINISHED:
            yield last, None
            return
        with world.together():
            if folder and world.is_root:
                write_result(found, model_path(folder.path, settings.rank))
        figures = _measures(distributed, training, settings.spec.loss, found, last)
        yield found, _row(found, figures | {"split_half": validation.match if validation else None})


def _measures(
    whole: Distributed, training: Distributed | None, loss: Loss, found: Result, partial: Result
) -> dict[str, float | None]:
    """The row's figures for the fit to all entries, and for the one to those in `training`."""
    figures = {
        "held_out_error": held_out_error(whole, training, loss, partial) if training else None
    }
    if loss != SQUARES or whole.entry_weights is not None:
        figures["mean_loss"] = mean_loss(whole, loss, found)
        figures["held_out_loss"] = (
            held_out_loss(whole, training, loss, partial) if training else None
        )
    return figures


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
