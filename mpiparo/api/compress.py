"""The smallest stable model that meets an error."""

from typing import Any

from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.checks import real_number, whole_number
from mpiparo.errors import InputError
from mpiparo.fitting.compression import RIDGE_SHARE, smallest_model
from mpiparo.fitting.options import FitOptions, Modes, Rng
from mpiparo.formats.hints import Words
from mpiparo.parallel.team import check_same_everywhere
from mpiparo.results.result import Result
from mpiparo.search.control import controlled
from mpiparo.search.driver import Callback

_PLAIN = {
    "method": "auto",
    "layout": "slabs",
    "loss": "squares",
    "constraints": None,
    "keep_outliers": False,
}


def compress(
    data: object,
    error: float,
    *,
    max_rank: int | None = None,
    ridge: float | None = None,
    nonneg: Modes = False,
    rng: Rng = 0,
    starts: int = 1,
    max_iter: int = defaults.MAX_ITER,
    tol: float = defaults.COMPRESS_TOL,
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
    callback: Callback | None = None,
    comm: Any = None,
) -> Result:
    """The model of the smallest rank found whose relative error is at most `error`.

    A ridge keeps its components from growing large by cancelling, so it can stand in for the data
    in low precision, as in a network's layer.

    Parameters
    ----------
    max_rank
        By default the largest rank at which the model has fewer numbers than the tensor. If that
        misses the error, or the time limit comes first, the best model has a warning.
    ridge
        By default a hundredth of the squared `error`.

    The other arguments are those of `decompose`.

    Examples
    --------
    >>> import mpiparo
    >>> mpiparo.compress(mpiparo.problems.random((9, 8, 7), rank=3).tensor(), 0.01).rank
    3
    """
    keywords = dict(locals())
    with controlled(keywords, resumable=False) as (world, control):
        with world.together():
            if (target := real_number("error", error, 0, strict=True)) >= 1:
                raise InputError(f"error is {error}. Give a share of the data's norm, such as 0.3.")
            most = None if max_rank is None else whole_number("max_rank", max_rank, 1)
        check_same_everywhere(world, {"error": target, "max_rank": most})
        own = {"rank": 1, "ridge": RIDGE_SHARE * target**2 if ridge is None else ridge}
        options = FitOptions.check(world, keywords | own | _PLAIN)
        found = smallest_model(options, target, most, world, control)
        control.raise_if_interrupted(world, found)
    return found
