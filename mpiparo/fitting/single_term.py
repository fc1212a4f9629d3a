"""The best rank-1 approximation of a distributed tensor. Everything here is collective."""

import dataclasses
import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from mpiparo import defaults
from mpiparo.arrays import Array
from mpiparo.checks import one_of
from mpiparo.data.distribution import Distributed
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import Job
from mpiparo.data.subspaces import Projection, multiplied
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError
from mpiparo.fitting.options import nonneg_modes
from mpiparo.fitting.report import report_alone
from mpiparo.kernels.packing import pack, unpack
from mpiparo.naming import Mode
from mpiparo.objective.constraints import by_mode
from mpiparo.rank1.exact import best_exact, has_closed_form
from mpiparo.rank1.refine import best_of, random_start_count, refine
from mpiparo.rank1.starts import mode_orders, sequential_starts, svd_start
from mpiparo.rank1.steps import STEPS, als_step
from mpiparo.rank1.target import Target
from mpiparo.rank1.vectors import unit, winner
from mpiparo.results.result import Result
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.directions import random_vectors
from mpiparo.solvers.options import RANK1_METHODS

# Racing starts need only be told apart; the winner is then polished.
_RACING_TOL = 1e-9
_SPARSE_STARTS = 6


@dataclass(frozen=True, kw_only=True)
class Rank1Options:
    """`init` is a name, or one order of the modes. `starts` counts the random ones."""

    method: str
    init: str | tuple[Any, ...]
    starts: int | None
    nonneg: bool | tuple[Mode, ...]
    seed: int
    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", *RANK1_METHODS))
        if isinstance(self.init, str):
            one_of("init", self.init, defaults.RANK1_INITS)
        if self.nonneg and self.method not in ("auto", "als"):
            raise InputError(f"--method {self.method} does not support --nonneg. Use auto or als.")

    def numbered(self, frame: Frame) -> Self:
        """With numbers for the modes that were named."""
        init, nonneg = self.init, self.nonneg
        if not isinstance(init, str):
            init = tuple(n if isinstance(n, int) else frame.number("--init", n) for n in init)
        nonneg = nonneg if isinstance(nonneg, bool) else nonneg_modes(nonneg, frame)
        return dataclasses.replace(self, init=init, nonneg=nonneg)

    def job(self, frame: Frame) -> Job:
        shape, init = frame.shape, self.numbered(frame).init
        if not isinstance(init, str) and sorted(init) != list(range(len(shape))):
            raise InputError(
                f"init is {list(self.init)}, which is no order of the modes. "
                f"Name each of 0 to {len(shape) - 1} once."
            )
        obstacles = {"missing": "rank1", "streamed": "rank1"}
        if self.method not in ("auto", "als") or self.init not in ("auto", "random"):
            obstacles["zero"] = f"rank1 with --method {self.method} and --init {self.init}"
        return Job(shape=shape, rank=self.starts or 1, residue=False, obstacles=obstacles)


def fit_single_term(distributed: Distributed, options: Rank1Options, began: float) -> Result:
    tensor, options = distributed.tensor, options.numbered(distributed.frame)
    with distributed.world.together():
        if tensor.has_gaps:
            raise InputError(
                "rank1 does not support missing entries. Use `decompose --rank 1` with --starts."
            )
    nonneg = nonneg_modes(options.nonneg, distributed.frame)
    globally = options.method == options.init == "auto" and not nonneg
    if globally and has_closed_form(tensor.shape) and not tensor.is_listed:
        weight, vectors, iterations = *best_exact(multiplied(tensor, {})), 0
    else:
        weight, vectors, iterations = _iterate(tensor, options, nonneg)
    reason = StopReason.CONVERGED if iterations < options.max_iter else StopReason.MAX_ITER
    described = dataclasses.asdict(options) | {"rank": 1}
    model = np.array([weight]), pack(vectors)[None]
    found = report_alone(
        distributed, *model, by_mode(len(tensor.shape), nonneg), iterations, reason, described
    )
    return distributed.world.broadcast(dataclasses.replace(found, seconds=time.monotonic() - began))


def _iterate(
    tensor: TensorData, options: Rank1Options, nonneg: tuple[int, ...]
) -> tuple[float, list[Array], int]:
    starts, target, agree = (
        _starts(tensor, options, nonneg),
        cast(Target, tensor.contractions),
        tensor.team.broadcast,
    )
    tol = max(options.tol, tensor.precision) if options.tol else -math.inf
    if options.method == "auto" and not (nonneg or tensor.is_listed):
        racing = max(tol, _RACING_TOL)
        return best_of(target, starts, als_step, max_iter=options.max_iter, tol=racing, agree=agree)
    step = STEPS.get(options.method, als_step)
    if nonneg:
        units = [rule.unit for rule in by_mode(len(tensor.shape), nonneg)]
        step = functools.partial(als_step, units=units)
    weights, vectors, count = refine(
        target, starts, step, max_iter=options.max_iter, tol=tol, agree=agree
    )
    weight, vectors = agree(winner(weights[0], [vector[0] for vector in vectors]))
    return float(weight), vectors, count


def _sparse_starts(tensor: TensorData, options: Rank1Options, nonneg: Sequence[int]) -> list[Array]:
    """The norms of the slices, the axes of the largest entry, and random vectors."""
    count = _SPARSE_STARTS if options.starts is None else options.starts
    rng, rules = np.random.default_rng(options.seed), by_mode(len(tensor.shape), nonneg)
    drawn = unpack(random_vectors(rng, tensor, count + 2, rules), tensor.shape)
    peak, places = np.zeros(len(tensor.block), bool), []
    if len(peak):
        peak[np.abs(tensor.block).argmax()] = True
        places = [(abs(tensor.block[peak][0]), [int(own[0]) for own in tensor.places(peak)])]
    peaks = [place for part in tensor.team.gather(places) for place in part]
    for mode, squares in enumerate(tensor.slice_squares() if peaks else ()):
        drawn[mode][0] = unit(np.sqrt(squares), drawn[mode][0])[1]
        drawn[mode][1] = np.arange(len(squares)) == max(peaks, key=lambda peak: peak[0])[1][mode]
    return [part[None] for part in drawn]


def _starts(tensor: TensorData, options: Rank1Options, nonneg: Sequence[int]) -> list[Array]:
    if tensor.is_listed:
        return _sparse_starts(tensor, options, nonneg)
    shape, init, whole = tensor.shape, options.init, Projection.of(tensor)
    everything = options.method == init == "auto"
    batches = []
    if init in ("auto", "svd"):
        batches.append(svd_start(whole))
    if everything or init == "sequential":
        batches.append(sequential_starts(whole, mode_orders(len(shape))))
    if not isinstance(init, str):
        batches.append(sequential_starts(whole, [init]))
    count = options.starts
    if count is None:
        count = random_start_count(shape) if everything else 0
    if count := max(count, int(init == "random")):
        rng = np.random.default_rng(options.seed)
        batches.append(unpack(random_vectors(rng, tensor, count, by_mode(len(shape)))[None], shape))
    starts = [np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True)]
    for mode in nonneg:
        # A start's sign is arbitrary, so keep whichever of its sides is heavier.
        side = np.where(np.vecdot(starts[mode], np.abs(starts[mode])) < 0, -1.0, 1.0)[..., None]
        starts[mode] = unit(np.maximum(side * starts[mode], 0), np.abs(starts[mode]))[1]
    return starts
