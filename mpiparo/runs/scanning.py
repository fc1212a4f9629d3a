"""Fits at several ranks, each with a second fit that some entries are hidden from. Collective."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpiparo import defaults
from mpiparo.analysis.ranks import RankSummary
from mpiparo.arrays import tiles, within
from mpiparo.errors import InputError
from mpiparo.io.files import cannot_write, check_writable, same_file
from mpiparo.io.load import sum_of_squares
from mpiparo.io.result_file import write_result
from mpiparo.io.scan_file import TABLE, model_path
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import pack
from mpiparo.model import UNFINISHED, Fit
from mpiparo.parallel.hashing import uniform
from mpiparo.parallel.team import Team
from mpiparo.runs import log
from mpiparo.runs.fitting import Steering, fit
from mpiparo.runs.placement import Placed
from mpiparo.runs.restart import Restart
from mpiparo.runs.settings import Settings


@dataclass(frozen=True)
class Folder:
    """Where a scan keeps its table, its models and its checkpoints."""

    path: Path
    resume: bool
    force: bool
    keep: Sequence[str]

    def prepare(self, ranks: Sequence[int]) -> None:
        """Make the folder, and refuse now what would fail later. Not collective."""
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
    placed: Placed,
    plans: Sequence[Settings],
    held_out: float,
    steering: Steering,
    folder: Folder | None,
) -> Iterator[tuple[Fit, RankSummary | None]]:
    """Yield each rank's fit and row. A fit that was stopped from outside ends it, with no row."""
    world = placed.world
    training = _hiding(placed, held_out, plans[0].seed)
    if folder:
        world.on_root(folder.clear)

    def run(on: Placed, settings: Settings, name: str) -> Fit:
        if world.is_root:
            log.info("Fitting %s.", name.replace("-", " "))
        restart = folder.restart(world, name) if folder else None
        return fit(on, settings, steering.restarted(), restart)

    for settings in plans:
        found = last = run(placed, settings, f"rank-{settings.rank}")
        if training and found.stop_reason not in UNFINISHED:
            last = run(training, settings, f"rank-{settings.rank}-with-entries-held-out")
        if last.stop_reason in UNFINISHED:
            yield last, None
            return
        with world.together():
            if folder and world.is_root:
                write_result(found, model_path(folder.path, settings.rank))
        yield found, _row(found, _held_out_error(placed, training, last) if training else None)


def _hiding(placed: Placed, share: float, seed: int) -> Placed | None:
    """The tensor without a random share of its entries; None if either part would be all zero."""
    tensor = placed.tensor
    if not share:
        return None
    with placed.world.together():
        kept = np.empty(tensor.block.shape, bool)
        for box in tiles(tensor.box, TILE):
            # The seed is offset so that a generated tensor's noise does not choose the entries.
            kept[within(box, tensor.box)] = uniform(tensor.shape, box, seed + 2**64) >= share
        if tensor.observed is not None:
            kept &= tensor.observed
        block = np.multiply(tensor.block, kept, order="C")
    norm = math.sqrt(tensor.team.add(np.array([sum_of_squares(block)]))[0])
    if not 0 < norm < tensor.norm * (1 - 1e-12):
        return None
    rest = dataclasses.replace(tensor, block=block, norm=norm, observed=kept)
    return dataclasses.replace(placed, loaded=dataclasses.replace(placed.loaded, tensor=rest))


def _held_out_error(placed: Placed, training: Placed, found: Fit) -> float:
    weights = placed.loaded.from_data_units(found.weights)[None]
    vectors = pack([factor.T for factor in found.factors])[None]
    overall = float(placed.tensor.errors(weights, vectors, dtype=np.float64)[0])
    seen = (training.tensor.norm / placed.tensor.norm) ** 2
    error = math.sqrt(max(0, overall**2 - seen * found.relative_error**2) / (1 - seen))
    return placed.world.broadcast(error)


def _row(found: Fit, held_out_error: float | None) -> RankSummary:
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
