"""The best rank-1 approximation."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.checks import as_seed, listed, real_number, whole_number
from mpiparo.data.distribution import distribute
from mpiparo.data.options import DataOptions
from mpiparo.fitting.options import Modes, Rng, as_nonneg
from mpiparo.fitting.single_term import Rank1Options, fit_single_term
from mpiparo.formats.hints import Words
from mpiparo.naming import Mode, as_mode
from mpiparo.parallel.team import check_same_everywhere, private_team
from mpiparo.results.result import Rank1


def best_rank1(
    data: object,
    *,
    method: str = "auto",
    init: str | Sequence[Mode] = "auto",
    starts: int | None = None,
    nonneg: Modes = False,
    rng: Rng = 0,
    max_iter: int = defaults.RANK1_MAX_ITER,
    tol: float = defaults.RANK1_TOL,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    dtype: DTypeLike = "float64",
    comm: Any = None,
) -> Rank1:
    """The best rank-1 approximation of a tensor without gaps; its weight is the spectral norm.

    The default aims at the global optimum. It is exact for 2×2×2 and 2×2×2×2 tensors; otherwise
    it refines the SVD start, the sequential starts and a batch of random ones together.

    Parameters
    ----------
    method
        "auto", or one of the paper's: "als" (HOOI), "r1lm" or "roro".
    init
        "svd"; "sequential", for projection and truncation in every order of the modes (24 orders
        at most); one such order; or "random". With a method of the paper, "auto" means "svd".
    starts
        How many random starts to add. The default method chooses by the shape; the others add none.
    max_iter, tol
        A start ends after this many steps, or when one raises its weight by less than the share
        `tol`. The default method polishes its winner to rounding level.

    The other arguments are those of `decompose`.

    Examples
    --------
    >>> import mpiparo
    >>> weight, vectors = mpiparo.best_rank1([[[0, 0], [2, 2]], [[2, -2], [0, -1]]])
    >>> round(weight, 10)
    2.9211869734
    """
    source, began = DataOptions.among(locals(), data), time.monotonic()
    with private_team(comm) as world:
        seed = world.on_root(lambda: as_seed(rng))
        with world.together():
            order = tuple(as_mode("a mode of init", mode) for mode in listed(init) or ())
            settings = Rank1Options(
                method=method,
                init=order or str(init),
                starts=None if starts is None else whole_number("starts", starts, 0),
                nonneg=as_nonneg(nonneg),
                seed=seed,
                max_iter=whole_number("max_iter", max_iter, 1),
                tol=real_number("tol", tol, 0),
            )
        check_same_everywhere(world, dataclasses.asdict(settings))
        with distribute(source, world, settings.job) as distributed:
            return Rank1(fit_single_term(distributed, settings, began))
