"""Split-half validation."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.checks import whole_number
from mpiparo.errors import InputError
from mpiparo.fitting.fit import fit
from mpiparo.fitting.options import FitOptions, Modes, Rng
from mpiparo.fitting.plan import loaded
from mpiparo.fitting.splitting import Splitter
from mpiparo.formats.hints import Words
from mpiparo.objective.losses.huber import Huber
from mpiparo.parallel.team import check_same_everywhere
from mpiparo.results.result import Validation
from mpiparo.search.control import controlled
from mpiparo.search.stopping import UNFINISHED
from mpiparo.solvers.options import Method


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
    keywords = dict(locals())
    with controlled(keywords, resumable=False) as (world, control):
        options = FitOptions.check(world, keywords)
        with world.together():
            mode, splits = whole_number("mode", mode, 0), whole_number("splits", splits, 1)
        check_same_everywhere(world, {"mode": mode, "splits": splits})
        with loaded(options, world) as distributed:
            splitter = Splitter.of(distributed, options, mode, splits)
            whole = fit(distributed, options, control, None)
        del distributed
        is_stopped = whole.stop_reason in UNFINISHED
        found = None if is_stopped else splitter.validate(whole, options, control)
        control.raise_if_interrupted(world, whole)
        with world.together():
            if found is None:
                raise InputError(
                    "the time limit came before all halves were fitted. Allow more time."
                )
    return found
