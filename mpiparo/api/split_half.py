"""Split-half validation."""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.analysis import halves
from mpiparo.api.read import read
from mpiparo.checks import whole_number
from mpiparo.data.distribution import Distributed, distribute
from mpiparo.data.options import DataOptions
from mpiparo.data.selection import Positions
from mpiparo.data.sparse import Sparse
from mpiparo.errors import InputError, log, quietly
from mpiparo.fitting import options as check
from mpiparo.fitting.arguments import Modes, Rng, raise_if_interrupted, shared_seed, steered
from mpiparo.fitting.fit import Steering, fit
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import job_for
from mpiparo.formats.files import paths_in
from mpiparo.formats.hints import Words
from mpiparo.model import Model
from mpiparo.objective.constraints.specs import kind_of
from mpiparo.objective.losses import Huber
from mpiparo.objective.spec import ObjectiveSpec
from mpiparo.parallel.team import Team, check_same_everywhere
from mpiparo.results.result import Result, Validation
from mpiparo.search.stopping import UNFINISHED
from mpiparo.solvers.options import Method, as_method

# Up to this many entries, every process holds the data and fits halves of its own.
_LARGEST_COPIED = 2**24
_FEWEST_SAMPLES = 4


def split_half(
    data: object,
    rank: int,
    mode: int = 0,
    *,
    splits: int = defaults.SPLITS,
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
    starts: int = 1,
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
    comm: Any = None,
) -> Validation:
    """Fit halves of the samples apart, and see whether they find the same components.

    Parameters
    ----------
    mode
        The mode of the samples.
    splits
        How many times they are split: into every other sample, and then at random.

    The other arguments are those of `decompose`. Each half is centred and scaled by itself.
    """
    reading = dataset, mask, missing_value, dtype, layout, shared_memory, modes, read_as
    source = DataOptions(
        data, *reading, entry_weights, exclude, center, scale, absent, duplicates, storage
    )
    with steered(comm, time_limit, None, False) as (world, steering):
        seed = shared_seed(world, rng)
        spec = world.on_root(lambda: ObjectiveSpec.of(loss, constraints, ridge, keep_outliers))
        with world.together():
            settings = FitOptions(
                rank=whole_number("rank", rank, 1),
                method=as_method(method),
                nonneg=check.as_nonneg(nonneg),
                init="auto",
                seed=seed,
                starts=whole_number("starts", starts, 1),
                limits=check.as_limits(max_iter, tol),
                spec=spec,
            )
            specs = {
                "mode": whole_number("mode", mode, 0),
                "splits": whole_number("splits", splits, 1),
            }
        check_same_everywhere(world, settings.described() | specs)
        with distribute(source, world, functools.partial(job_for, settings)) as distributed:
            splitter = Splitter.of(source, distributed, settings, **specs)
            whole = fit(distributed, settings, steering, None)
        del distributed
        found = (
            None
            if whole.stop_reason in UNFINISHED
            else splitter.validate(whole, settings, steering)
        )
        raise_if_interrupted(world, steering, whole)
        with world.together():
            if found is None:
                raise InputError(
                    "the time limit came before all halves were fitted. Allow more time."
                )
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Splitter:
    """Fits halves of some data. Methods are collective over `world`."""

    source: DataOptions
    world: Team
    mode: int
    splits: int
    excluded: Positions
    apart: bool

    @classmethod
    def of(
        cls, source: DataOptions, data: Distributed, settings: FitOptions, mode: int, splits: int
    ) -> "Splitter":
        world, shape = data.world, data.tensor.shape
        with world.together():
            _check(settings, shape, mode)
        apart = math.prod(shape) <= _LARGEST_COPIED and not isinstance(data.tensor, Sparse)
        copy = world.on_root(lambda: _for_all(source, world)) if apart else None
        return cls(copy or source, world, mode, splits, data.excluded, copy is not None)

    def validate(
        self, whole: Result, settings: FitOptions, steering: Steering
    ) -> Validation | None:
        """None if a fit was stopped from outside."""
        masks = halves.splits_of(whole.shape[self.mode], self.splits, settings.seed)
        dropped = [side for mask in masks for side in (~mask, mask)]
        if self.world.is_root:
            log.info("Fitting %d halves at rank %d.", len(dropped), settings.rank)
        quiet = dataclasses.replace(steering, callback=None)
        models = self._fit_all(dropped, functools.partial(self._fit, whole, settings, quiet))
        if any(model is None for model in models):
            return None
        fitted, pairs = [model for model in models if model], []
        for first, second in zip(fitted[::2], fitted[1::2], strict=True):
            first = halves.arranged_like(first, whole, self.mode)
            pairs.append((first, halves.arranged_like(second, first, self.mode)))
        congruence = halves.congruence(pairs, self.mode)
        passed, verdict = halves.verdict(pairs, whole, self.mode)
        return Validation(
            mode=self.mode,
            congruence=congruence,
            match=float(np.nanprod(congruence, axis=1).mean()),
            passed=passed,
            verdict=verdict,
            result=whole,
            halves=tuple(pairs),
        )

    def _fit_all(
        self, dropped: list[Any], fit_half: Callable[[Any, Team], Model | None]
    ) -> list[Model | None]:
        world = self.world
        if not self.apart:
            with quietly():
                return [fit_half(side, world) for side in dropped]
        with world.together(), quietly():
            mine = {
                k: fit_half(dropped[k], Team())
                for k in range(world.index, len(dropped), world.size)
            }
        found = world.broadcast(
            {k: model for part in world.collect(mine) for k, model in part.items()}
        )
        return [found[k] for k in range(len(dropped))]

    def _fit(
        self, whole: Result, settings: FitOptions, steering: Steering, dropped: Any, team: Team
    ) -> Model | None:
        gone = self.excluded.get(self.mode, [])
        places = np.delete(np.arange(len(dropped) + len(gone)), gone)[dropped].tolist()
        everything = self.excluded | {self.mode: gone + places}
        exclude = {mode: [f"#{place}" for place in own] for mode, own in everything.items()}
        source = dataclasses.replace(self.source, exclude=exclude)
        with distribute(source, team, functools.partial(job_for, settings)) as half:
            found = fit(half, settings, steering.restarted(), None)
        if found.stop_reason in UNFINISHED:
            return None
        # Each half has its own scales, which alone would make its vectors differ.
        factors = list(found.factors)
        for mode in found.scales.keys() - {self.mode}:
            factors[mode] = factors[mode] * (found.scales[mode] / whole.scales[mode])[:, None]
        lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
        units = [factor / own for factor, own in zip(factors, lengths, strict=True)]
        return Model(found.weights * np.prod(lengths, axis=0), units, found.axes)


def _check(settings: FitOptions, shape: Sequence[int], mode: int) -> None:
    whole_number("the mode to split", mode, 0, len(shape) - 1)
    if shape[mode] < _FEWEST_SAMPLES:
        raise InputError(
            f"mode {mode} has {shape[mode]} samples, too few to split. Give at least "
            f"{_FEWEST_SAMPLES}, or another --mode."
        )
    if ties := {kind_of(spec) for spec in settings.spec.constraint_specs.get(mode, ())} - {
        "nonneg"
    }:
        raise InputError(
            f"mode {mode} is {min(ties)}, which ties its samples to one another, so they cannot be "
            "split. Give another --mode."
        )


def _for_all(source: DataOptions, world: Team) -> DataOptions | None:
    """None if it cannot be sent to the other processes, as an open file cannot."""
    copy = _in_memory(source)
    try:
        if world.size > 1:
            pickle.dumps(copy)
    except (TypeError, AttributeError, pickle.PicklingError):
        return None
    return copy


def _in_memory(source: DataOptions) -> DataOptions:
    """The data read once, since every half needs it."""
    # These belong to the input as it is stored.
    companions = source.mask, source.entry_weights, source.absent, source.duplicates
    if not paths_in(source.tensor) or any(given is not None for given in companions):
        return source
    with quietly():
        tensor = read(
            source.tensor,
            dataset=source.dataset,
            modes=source.modes,
            read_as=source.read_as,
            missing_value=source.missing_value,
        )
    return dataclasses.replace(source, tensor=tensor, dataset=None, modes=None, read_as=None)
