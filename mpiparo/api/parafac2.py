"""PARAFAC2, for samples whose profiles shift or differ in length."""

from typing import Any

from mpiparo import defaults
from mpiparo.checks import as_path
from mpiparo.fitting.options import Modes, Rng
from mpiparo.fitting.parafac2 import Parafac2Options, fit, stored_run
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.naming import Mode
from mpiparo.results.parafac2 import Parafac2Result
from mpiparo.search.control import controlled
from mpiparo.search.driver import Callback


def parafac2(
    data: object,
    rank: int,
    *,
    shifting: Mode = 1,
    mode: Mode | None = None,
    nonneg: Modes = False,
    exclude: object = None,
    init: object = None,
    rng: Rng = 0,
    starts: int = 1,
    max_iter: int = defaults.MAX_ITER,
    tol: float = defaults.PARAFAC2_TOL,
    time_limit: float | None = None,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    missing_value: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = defaults.CHECKPOINT_EVERY,
    resume: bool = False,
    force: bool = False,
    callback: Callback | None = None,
    comm: Any = None,
) -> Parafac2Result:
    """Fit X_k ≈ P_k B D_k Aᵀ, with orthonormal P_k, to one matrix for each sample.

    Parameters
    ----------
    data
        Matrices with the same columns, as a list, a dict or a folder; or a tensor or a long table
        of three modes. NaN is missing.
    shifting
        The mode in which each sample has profiles of its own, by name or number. For matrices, 1 is
        their rows and 2 their columns.
    mode
        That of the samples: by default the first that does not shift.
    nonneg
        True, or some modes of the input. That of `shifting` stands for the profiles.
    init
        An earlier result or its file, to go on from.
    starts
        The fewest starts. More are made while the best is in doubt.

    The other arguments are those of `decompose`.

    Examples
    --------
    >>> import mpiparo, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> loadings = rng.random((6, 2))
    >>> bases = [np.linalg.qr(rng.random((rows, 2)))[0] for rows in (5, 9, 7, 4, 8)]
    >>> result = mpiparo.parafac2([p * rng.random(2) @ loadings.T for p in bases], 2)
    >>> result.relative_error < 1e-8, [len(own) for own in result.profiles]
    (True, [5, 9, 7, 4, 8])
    """
    keywords = dict(locals())
    with controlled(keywords, resumable=checkpoint is not None) as (world, control):
        path = world.on_root(
            lambda: None if checkpoint is None else as_path("checkpoint", checkpoint)
        )
        stored = stored_run(world, path, keywords) if path is not None else None
        options = Parafac2Options.check(world, keywords, stored.seed if stored else None)
        result = fit(options.read(world), options, control, path, stored, init)
        control.raise_if_interrupted(world, result)
    return result
