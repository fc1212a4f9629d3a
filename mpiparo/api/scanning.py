"""Fits at several ranks, each with a second fit that some entries are hidden from. Collective."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiparo import defaults
from mpiparo.analysis.ranks import RankSummary
from mpiparo.api.fitting import Steering, fit
from mpiparo.api.read import with_hints
from mpiparo.api.restart import Restart
from mpiparo.api.settings import Settings
from mpiparo.errors import InputError, log
from mpiparo.formats.files import cannot_write, check_writable, same_file
from mpiparo.kernels.packing import pack
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.results.result_file import write_result
from mpiparo.results.scan_file import TABLE, model_path
from mpiparo.search.stopping import UNFINISHED
from mpiparo.tensors.distribution import Distributed
from mpiparo.tensors.loading import holding_out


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
    plans: Sequence[Settings],
    held_out: float,
    steering: Steering,
    folder: Folder | None,
) -> Iterator[tuple[Result, RankSummary | None]]:
    """Yield each rank's fit and row. A fit that was stopped from outside ends it, with no row."""
    world = distributed.world
    rest = holding_out(distributed.tensor, world, held_out, plans[0].seed)
    training = None if rest is None else dataclasses.replace(distributed, tensor=rest)
    if folder:
        world.on_root(folder.clear)

    def run(on: Distributed, settings: Settings, name: str) -> Result:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        restart = folder.restart(world, name) if folder else None
        return with_hints(fit(on, settings, steering.restarted(), restart), on)

    for settings in plans:
        found = last = run(distributed, settings, f"rank-{settings.rank}")
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, settings, f"rank-{settings.rank}-with-entries-held-out")
        if last.stop_reason in UNFINISHED:
            yield last, None
            return
        with world.together():
            if folder and world.is_root:
                write_result(found, model_path(folder.path, settings.rank))
        yield found, _row(found, _held_out_error(distributed, training, last) if training else None)


def _held_out_error(distributed: Distributed, training: Distributed, found: Result) -> float:
    weights = distributed.tensor.from_data_units(found.weights)[None]
    vectors = pack([factor.T for factor in found.factors])[None]
    overall = float(distributed.tensor.errors(weights, vectors, dtype=np.float64)[0])
    seen = (training.tensor.norm / distributed.tensor.norm) ** 2
    error = math.sqrt(max(0, overall**2 - seen * found.relative_error**2) / (1 - seen))
    return distributed.world.broadcast(error)


def _row(found: Result, held_out_error: float | None) -> RankSummary:
    ranked = sorted(found.starts, key=lambda start: (start.relative_error, -start.match))
    matches = [
        s.match for s in ranked[1:] if s.relative_error <= 1.01 * found.relative_error + 1e-9
    ]
    return RankSummary(
        rank=found.rank,
        relative_error=found.relative_error,
        core_consistency=found.diagnostics.core_consistency,
        stability=float(np.mean(matches)) if matches else None,
        held_out_error=held_out_error,
        degenerate=bool(found.diagnostics.degenerate_components),
    )
