"""Split-half validation."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.checks import whole_number
from mpiparo.errors import InputError
from mpiparo.fitting.fit import fit
from mpiparo.fitting.options import FitOptions, Modes, Rng
from mpiparo.fitting.plan import loaded
from mpiparo.fitting.revalidation import as_result, check_fitted_to, remembered
from mpiparo.fitting.splitting import Splitter
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.naming import Mode, as_mode
from mpiparo.objective.losses.huber import Huber
from mpiparo.parallel.team import check_same_everywhere
from mpiparo.results.result import Result, Validation
from mpiparo.search.control import controlled
from mpiparo.search.stopping import UNFINISHED
from mpiparo.solvers.options import Method


def split_half(
    data: object,
    rank: int | Result | PathLike,
    mode: Mode = 0,
    *,
    splits: int = defaults.SPLITS,
    method: str | Method = "auto",
    nonneg: Modes = False,
    loss: str | Huber = "squares",
    entry_weights: object = None,
    constraints: Mapping[Any, object] | None = None,
    ridge: float | None = None,
    keep_outliers: bool = False,
    center: Mode | Sequence[Mode] | None = None,
    scale: Mode | Sequence[Mode] | None = None,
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
    memory: float | str | None = None,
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
    rank
        Or a result of this data, or its file. The arguments that are left at their defaults are
        then those of its fit.
    mode
        The mode of the samples.
    splits
        How many times they are split: into every other sample, and then at random.

    The other arguments are those of `decompose`. Each half is centred and scaled by itself.
    A time limit keeps the splits that were finished, and so does the `Interrupted` of a Ctrl-C.
    """
    keywords = dict(locals())
    with controlled(keywords, resumable=False) as (world, control):
        if whole := world.on_root(lambda: as_result(rank)):
            keywords |= world.on_root(lambda: remembered(cast(Result, whole), _given(keywords)))
        options = FitOptions.check(world, keywords)
        with world.together():
            mode = as_mode("mode", mode)
            splits = whole_number("splits", splits, 1, defaults.MOST_SPLITS)
        check_same_everywhere(world, {"mode": mode, "splits": splits})
        with loaded(options, world) as distributed:
            splitter = Splitter.of(distributed, options, mode, splits)
            is_stopped = False
            if whole is None:
                whole = fit(distributed, options, control, None)
                is_stopped = whole.stop_reason in UNFINISHED
            with world.together():
                check_fitted_to(whole, distributed.frame)
        del distributed
        found = None if is_stopped else splitter.validate(whole, options, control)
        control.raise_if_interrupted(world, found or whole)
        with world.together():
            if found is None:
                raise InputError(
                    "the time limit came before the halves of any split were fitted. "
                    "Allow more time."
                )
    return found


def _given(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are not left at their defaults."""
    plain = {"nonneg": False, "keep_outliers": False, "loss": "squares"}
    return {
        name: value
        for name, value in keywords.items()
        if not (
            name == "rank" or value is None or (name in plain and str(value) == str(plain[name]))
        )
    }
