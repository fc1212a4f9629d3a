"""One PARAFAC2 fit, from the checked request to the result. Everything here is collective.

A checkpoint is the result so far, whose options also tell how far the search has come.
"""

import dataclasses
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo.checks import as_path, as_seed, whole_number
from mpiparo.data.options import DataOptions
from mpiparo.data.shared_slices import SharedSlices
from mpiparo.data.slices import Slices
from mpiparo.errors import InputError, log
from mpiparo.fitting.options import as_limits, as_nonneg, nonneg_modes
from mpiparo.fitting.parafac2_report import PROGRESS, objective_of, report
from mpiparo.formats.files import paths_in
from mpiparo.naming import Mode
from mpiparo.parallel.resources import keep_thread_limits
from mpiparo.parallel.team import Team, check_same_everywhere
from mpiparo.results.parafac2 import Parafac2Result, as_public
from mpiparo.results.result_file import is_result, read_result
from mpiparo.search import checkpoint
from mpiparo.search.control import RunControl
from mpiparo.search.parafac2.race import End
from mpiparo.search.parafac2.search import Parafac2Search
from mpiparo.search.records import Progress
from mpiparo.search.stopping import Limits, StopReason
from mpiparo.solvers.parafac2.models import Models, Nonneg


@dataclass(frozen=True, eq=False, kw_only=True)
class Parafac2Options:
    data: DataOptions
    rank: int
    shifting: Mode
    samples: Mode | None
    nonneg: bool | tuple[Mode, ...]
    seed: int
    starts: int
    limits: Limits

    @classmethod
    def check(cls, world: Team, keywords: Mapping[str, Any], seed: int | None = None) -> Self:
        """From a public function's arguments, and the `seed` of any checkpoint."""
        rng = keywords["rng"]
        drawn = world.on_root(lambda: as_seed(seed if rng is None else rng))
        with world.together():
            options = cls(
                data=DataOptions.among(keywords, keywords["data"]).checked(),
                rank=whole_number("rank", keywords["rank"], 1),
                shifting=keywords["shifting"],
                samples=keywords.get("mode"),
                nonneg=as_nonneg(keywords["nonneg"]),
                seed=drawn,
                starts=whole_number("starts", keywords["starts"], 1),
                limits=as_limits(keywords["max_iter"], keywords["tol"]),
            )
        own = {k: v for k, v in vars(options).items() if k != "data"}
        check_same_everywhere(world, own)
        return options

    def read(self, world: Team) -> SharedSlices:
        slices: list[Slices] = []
        with world.together():
            if world.is_root:
                slices.append(Slices.read(self.data, self.shifting, self.samples))
                slices[0].check(self.rank)
        return SharedSlices.of(slices[0] if slices else None, world)

    def described(self, data: SharedSlices) -> dict[str, Any]:
        modes = nonneg_modes(self.nonneg, data.frame)
        return {
            "rank": self.rank,
            "mode": data.modes[0],
            "shifting": data.modes[1],
            "nonneg": self.nonneg if isinstance(self.nonneg, bool) else list(modes),
            "nonneg_parts": [mode in modes for mode in data.modes],
            "seed": self.seed,
            "starts": self.starts,
            "tol": self.limits.tol,
            "checksum": data.checksum,
        }


def stored_run(world: Team, path: object, keywords: Mapping[str, Any]) -> Parafac2Result | None:
    """What a checkpoint holds, if it is to be resumed."""

    def read(name: str) -> Any:
        found = as_public(read_result(name)) if is_result(name) else None
        return found if found and found.profiles else None

    keep, kind = paths_in(keywords["data"]), "a PARAFAC2 checkpoint"
    return world.on_root(
        lambda: checkpoint.to_resume(as_path("checkpoint", path), read, kind, keywords, keep)
    )


def fit(
    data: SharedSlices,
    options: Parafac2Options,
    control: RunControl,
    path: str | None = None,
    stored: Parafac2Result | None = None,
    init: object = None,
) -> Parafac2Result:
    """With a checkpoint at any `path`, which has `stored` a run."""
    world = data.ragged.team
    with world.together():
        described = options.described(data)
        if stored and path:
            checkpoint.check_identity(path, stored.options, described)
    described["max_iter"], nonneg = options.limits.max_iter, Nonneg(*described["nonneg_parts"])
    asked = options.seed, options.starts, options.limits
    search = Parafac2Search(data.ragged, options.rank, nonneg, *asked, data.entries, data.rows)
    if world.broadcast(init is not None):
        given = world.on_root(lambda: _as_start(init, data, options.rank))
        search.best, search.is_found, described["init"] = _as_models(given, data), True, "given"
    if stored:
        _recall(search, stored, data)
        if world.is_root:
            log.info("Resuming from %s.", path)
    began = control.began - (stored.seconds if stored else 0.0)
    search.clock = lambda: time.monotonic() - began

    def concluded(reason: StopReason) -> Parafac2Result:
        found = report(data, search, reason, described, paths_in(options.data.tensor))
        if path:
            world.on_root(lambda: found.save(path))
        return found

    def save() -> None:
        concluded(StopReason.SIGNAL)

    search.after_step = _Steering(search, control.saving(save if path else None), data.norm)
    return concluded(search.run())


@dataclass(eq=False)
class _Steering:
    """After each step: the deadline, signals, the callback and the checkpoint."""

    search: Parafac2Search
    control: RunControl
    norm: float
    last: float = dataclasses.field(default_factory=time.monotonic)

    def __call__(self, stage: str, error: float) -> StopReason | None:
        keep_thread_limits()
        search, world = self.search, self.search.data.team
        wanted, self.last = self.control.stop_reason(time.monotonic() - self.last), time.monotonic()
        news = Progress(
            rank=search.rank,
            iteration=len(search.trace) - 1,
            relative_error=error,
            best_error=min(error, search.trace[-1][1]),
            stage=stage,
            gamma_r=math.nan,
            seconds=search.clock(),
            starts_done=0,
            starts=1,
            objective=objective_of(self.norm, error),
        )
        wanted = self.control.notify(world, lambda: news) or wanted
        return self.control.save_if_due(world, wanted, None)


def _recall(search: Parafac2Search, stored: Parafac2Result, data: SharedSlices) -> None:
    progress = stored.options["search"]
    search.best = _as_models(stored, data)
    vars(search).update({name: progress[name] for name in PROGRESS})
    # A race that was cut short has left no ends, and is made again.
    for start, error in zip(stored.starts, progress["errors"], strict=False):
        search.ends.append(End(error, start.iterations, start.stop_reason, None, start.match))
    columns = stored.history.stage, stored.history.relative_error, stored.history.seconds
    search.trace = list(zip(*(own.tolist() for own in columns), strict=True))


def _as_start(init: object, data: SharedSlices, rank: int) -> Parafac2Result:
    if isinstance(init, str | os.PathLike):
        init = as_public(read_result(init))
    if not isinstance(init, Parafac2Result):
        raise InputError("init is no PARAFAC2 result. Give one, or its file.")
    if init.shape != (shape := (data.ragged.count, rank, data.ragged.columns)):
        raise InputError(
            "the start has {} samples, rank {} and {} columns, but the fit has {}, {} and {}. Give "
            "a result of like data, at the same rank.".format(*init.shape, *shape)
        )
    return init


def _as_models(result: Parafac2Result, data: SharedSlices) -> Models:
    """With the profiles, if they have the data's rows."""
    ragged, (scores, blueprint, loadings) = data.ragged, result.factors
    model = Models(loadings, blueprint, scores[ragged.places] * (result.weights / data.norm))
    if [len(own) for own in result.profiles] == [len(own) for own in data.used]:
        mine = [np.nan_to_num(result.profiles[k][data.used[k]]) for k in ragged.places]
        model = dataclasses.replace(model, profiles=tuple(g.padded(mine) for g in ragged.groups))
    return model.mapped(lambda array: array[None])
