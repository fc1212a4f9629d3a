"""Fits of halves of the samples, for split-half validation."""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from mpiparo.analysis import halves
from mpiparo.analysis.similarity import arranged_like
from mpiparo.data.distribution import Distributed
from mpiparo.data.frame import Positions
from mpiparo.data.labelled import read_whole
from mpiparo.data.options import DataOptions
from mpiparo.data.selection import Position
from mpiparo.errors import InputError, log, quietly
from mpiparo.fitting.fit import fit
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import loaded
from mpiparo.formats.files import paths_in
from mpiparo.model import Model
from mpiparo.objective.constraints.specs import kind_of
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result, Validation
from mpiparo.search.control import RunControl
from mpiparo.search.stopping import UNFINISHED

# Up to this many entries, every process holds the data and fits halves of its own.
_LARGEST_COPIED = 2**24
_FEWEST_SAMPLES = 4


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
    def of(cls, data: Distributed, options: FitOptions, key: object, splits: int) -> Self:
        """`key` is the mode of the samples, or its name."""
        world, frame, source = data.world, data.frame, options.data
        with world.together():
            mode = frame.number("--mode", key)
            _check(options.numbered(frame), frame.shape, mode)
        apart = (
            math.prod(frame.shape) <= _LARGEST_COPIED and not data.storage() and not source.memory
        )
        copy = world.on_root(lambda: _for_all(source, world)) if apart else None
        return cls(copy or source, world, mode, splits, frame.excluded, copy is not None)

    def validate(
        self, whole: Result, options: FitOptions, control: RunControl
    ) -> Validation | None:
        """Of the splits that were finished, if a fit was stopped from outside; None if none was."""
        masks = halves.splits_of(whole.shape[self.mode], self.splits, options.seed)
        dropped = [side for mask in masks for side in (~mask, mask)]
        if self.world.is_root:
            log.info("Fitting %d halves at rank %d.", len(dropped), options.rank)
        models = self._fit_all(dropped, functools.partial(self._fit, whole, options, control))
        pairs = []
        for k in range(0, len(dropped), 2):
            if k in models and k + 1 in models:
                compared = [n for n in range(len(whole.shape)) if n != self.mode]
                first = arranged_like(models[k], whole, compared)[0]
                pairs.append((first, arranged_like(models[k + 1], first, compared)[0]))
        if not pairs:
            return None
        congruence, reason = halves.congruence(pairs, self.mode), None
        passed, verdict = halves.verdict(pairs, whole, self.mode)
        if len(pairs) < self.splits:
            reason = control.agreed_reason(self.world)
            verdict += f" Only {len(pairs)} of {self.splits} splits were finished ({reason})."
        return Validation(
            mode=self.mode,
            congruence=congruence,
            match=float(np.nanprod(congruence, axis=1).mean()),
            passed=passed,
            verdict=verdict,
            result=whole,
            halves=tuple(pairs),
            stop_reason=reason,
        )

    def _fit_all(
        self, dropped: list[Any], fit_half: Callable[[Any, Team], Model | None]
    ) -> dict[int, Model]:
        def until_stopped(numbers: range, team: Team) -> dict[int, Model]:
            found = {}
            with quietly():
                for k in numbers:
                    if (model := fit_half(dropped[k], team)) is None:
                        break
                    found[k] = model
            return found

        world = self.world
        if not self.apart:
            return until_stopped(range(len(dropped)), world)
        with world.together():
            mine = until_stopped(range(world.index, len(dropped), world.size), Team())
        return world.broadcast({k: m for part in world.collect(mine) for k, m in part.items()})

    def _fit(
        self, whole: Result, options: FitOptions, control: RunControl, dropped: Any, team: Team
    ) -> Model | None:
        gone = self.excluded.get(self.mode, [])
        places = np.delete(np.arange(len(dropped) + len(gone)), gone)[dropped].tolist()
        everything = self.excluded | {self.mode: gone + places}
        exclude = {mode: list(map(Position, own)) for mode, own in everything.items()}
        own = dataclasses.replace(options, data=dataclasses.replace(self.source, exclude=exclude))
        with loaded(own, team) as half:
            found = fit(half, own, control.restarted(callback=None), None)
        if found.stop_reason in UNFINISHED:
            return None
        # Each half has its own scales, which alone would make its vectors differ.
        factors = list(found.factors)
        for mode in {*found.scales, *whole.scales} - {self.mode}:
            ratios = np.divide(found.scales.get(mode, 1), whole.scales.get(mode, 1))
            factors[mode] = factors[mode] * ratios[:, None]
        lengths = [np.linalg.norm(factor, axis=0) for factor in factors]
        units = [factor / own for factor, own in zip(factors, lengths, strict=True)]
        return Model(found.weights * np.prod(lengths, axis=0), units, found.axes)


def _check(options: FitOptions, shape: Sequence[int], mode: int) -> None:
    if shape[mode] < _FEWEST_SAMPLES:
        raise InputError(
            f"mode {mode} has {shape[mode]} samples, too few to split. Give at least "
            f"{_FEWEST_SAMPLES}, or another --mode."
        )
    if ties := {kind_of(spec) for spec in options.spec.constraint_specs.get(mode, ())} - {"nonneg"}:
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
    companions = source.mask, source.absent, source.duplicates
    has_companions = (
        source.is_weighted or bool(source.reading) or any(given is not None for given in companions)
    )
    if has_companions or not paths_in(source.tensor):
        return source
    with quietly():
        tensor = read_whole(source)
    return dataclasses.replace(source, tensor=tensor, dataset=None, modes=None, read_as=None)
