"""CP decomposition, and the correction of a model."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.checks import real_number
from mpiparo.data.distribution import distribute
from mpiparo.data.layouts import dense_job
from mpiparo.data.options import DataOptions
from mpiparo.errors import InputError
from mpiparo.fitting.correction import correct
from mpiparo.fitting.fit import fit
from mpiparo.fitting.options import FitOptions, Modes, Rng, as_limits
from mpiparo.fitting.plan import loaded
from mpiparo.fitting.restart import Restart
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.naming import Mode
from mpiparo.objective.losses.huber import Huber
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.objective.spec import was_weighted
from mpiparo.parallel.team import private_team
from mpiparo.results.origin import Origin
from mpiparo.results.result import Result
from mpiparo.search.control import controlled
from mpiparo.search.driver import Callback
from mpiparo.solvers.options import Method


def decompose(
    data: object,
    rank: int,
    *,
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
    init: object = "auto",
    rng: Rng = 0,
    starts: int = 1,
    max_iter: int = defaults.MAX_ITER,
    tol: float = defaults.TOL,
    target_error: float | None = None,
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
    checkpoint: PathLike | None = None,
    checkpoint_every: float = defaults.CHECKPOINT_EVERY,
    resume: bool = False,
    force: bool = False,
    callback: Callback | None = None,
    comm: Any = None,
) -> Result:
    """Fit a CP model of the given rank to a tensor.

    Parameters
    ----------
    data
        Anything array-like, a table, or the path of a file; or one matrix per sample, as a folder,
        a list or a dict. NaN and masked entries are missing.
    method
        "auto", "paro", "als" or "gn"; or `Auto`, `Paro`, `Als` or `GaussNewton` with settings.
    nonneg
        True keeps every factor nonnegative, and a list of modes only theirs. Here and below, a
        mode is its name or its number from 0.
    loss
        "squares", "poisson" or "negbin" for counts, "gamma" for positive skewed data, "bernoulli"
        for yes or no; or against outliers "huber", a `Huber`, or "absolute". "poisson", "negbin"
        and "gamma" keep every factor nonnegative. "negbin:0.3" gives the dispersion.
    entry_weights
        An array or a file that broadcasts to the data; or for listed entries one weight each, as a
        vector or the name of a table's column. The fit minimises Σ w ℓ(y, x).
    constraints
        By mode: "nonneg", "unimodal", "orthogonal", a `Smooth`, `Sparse`, `L1`, `Tied` or `Fixed`;
        or a list.
    ridge
        Adds this times Σ w_r²/‖Y‖² to the squared relative error, which keeps the weights small.
        By default there is none. Where under a tenth of the entries are observed, or logits would
        run away, the default method shrinks rows towards their mean instead; 0 turns that off.
    keep_outliers
        Minimise a robust loss over all entries. Otherwise the default method first sets aside
        those that lie far from the model, and lists them in the result's `set_aside`.
    center, scale
        Modes to centre the data across, and then modes to scale it within, to a mean square of 1.
    exclude
        Samples of mode 0 to leave out, by label or position; or a dict of them by mode.
    init
        How the first start is made: "auto", "random", "svd", "epc", or a model or its file.
        "auto" is algebraic under the default method. Further starts are random; "epc" corrects all.
        A model is cut, centred and scaled as the data is.
    rng
        A seed, a NumPy generator to draw one from, or None for a fresh one.
    starts
        The best of this many starts is returned.
    max_iter, tol
        A start ends after this many iterations in all, or when a window of iterations lowers its
        error by less than the share `tol`. A `tol` of 0 turns that test off.
    target_error
        Stop everything as soon as one start has this relative error.
    time_limit
        Seconds that this call may take.
    dataset
        The array to take from a file that has several, or a table's column of values.
    modes
        The columns of a table that are its modes, in order.
    read_as
        Words that settle an input with several readings, such as "matrix", "wide" or "day-first".
        A refusal names those that apply.
    absent
        What unlisted entries are: "zero", or "missing". By default they are missing in a table,
        and otherwise zeros.
    duplicates
        "sum" or "mean" merges listed entries that have the same coordinates.
    storage
        "dense", "sparse" for listed entries, or "streamed" to leave the data in its file. By
        default listed entries are held as costs less, and data that does not fit is streamed.
    memory
        The most that a node may use, in bytes or as in "64G". A lower limit of the system counts.
    mask
        An array or a file that broadcasts to the data, true where the data is observed.
    missing_value
        A number that marks missing entries.
    dtype
        The precision of tensor-sized work: float64 or float32. Results are float64.
    layout, shared_memory
        "auto", "components", "slabs" or "starts"; and whether a node's processes share arrays.
    checkpoint, checkpoint_every
        A file to store the run in, every so many seconds, on USR1, TERM and INT, and at the end.
        The signal then does what it would have done: by default, USR1 and TERM end the process.
    resume, force
        Go on from the checkpoint if there is one; or replace it.
    callback
        Called with a `Progress` after each iteration. Returning True stops the run.
    comm
        An mpi4py communicator. The call is then collective, and every process gets the result.
        Arrays may be None on all processes but 0.

    Raises
    ------
    InputError
        On every process, with the cause and the remedy.
    Interrupted
        On Ctrl-C. It carries the best model so far.

    Examples
    --------
    >>> import mpiparo
    >>> tensor = mpiparo.problems.random((6, 7, 8), rank=3).tensor()
    >>> result = mpiparo.decompose(tensor, 3)
    >>> result.relative_error < 1e-12, [factor.shape for factor in result.factors]
    (True, [(6, 3), (7, 3), (8, 3)])
    """
    keywords = dict(locals())
    with controlled(keywords, resumable=checkpoint is not None) as (world, control):
        restart = None
        if world.broadcast(checkpoint is not None):
            restart = Restart.find(world, checkpoint, keywords)
        options = FitOptions.check(world, keywords, restart.stored if restart else None)
        with loaded(options, world) as distributed:
            result = fit(distributed, options, control, restart)
        control.raise_if_interrupted(world, result)
    return result


def epc(
    data: object,
    model: object,
    *,
    slack: float = 1.05,
    max_iter: int = 500,
    tol: float = 1e-4,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    mask: object = None,
    missing_value: float | None = None,
    comm: Any = None,
) -> Result:
    """Error preserving correction: shrink a model's weights, at nearly the same error.

    It minimises Σ w_r² while the error stays within `slack` times the model's own, and so undoes
    components that have grown large by cancelling one another. `model` is a result, another
    package's model, or a file. It stops when a sweep lowers Σ w_r² by less than the share `tol`.
    The data is read, cut and preprocessed as a result's own was. The other arguments are those of
    `decompose`.
    """
    source, began = DataOptions.among(locals(), data), time.monotonic()
    with private_team(comm) as world:
        origin = world.on_root(lambda: _correctable(model))
        with world.together():
            asked = real_number("slack", slack, 1), as_limits(max_iter, tol)
        steps = origin.frame.preprocessing
        source = dataclasses.replace(
            source, like=origin.frame, center=list(steps.offsets), scale=list(steps.scales)
        )
        with distribute(
            source, world, lambda f: dense_job(f.shape, origin.model.rank, "epc")
        ) as on:
            return correct(on, origin.model, *world.broadcast(asked), began)


def _correctable(model: object) -> Origin:
    origin = Origin.of(model)
    options = origin.options
    present = {
        f"--loss {origin.loss.name}": origin.loss != SQUARES,
        "--entry-weights": was_weighted(options),
        "--nonneg": options.get("nonneg"),
        "--constrain": options.get("constraints"),
    }
    if lost := [name for name in present if present[name]]:
        raise InputError(
            f"epc does not support a result with {lost[0]}, which the correction would not keep. "
            "Fit again with --ridge, which also keeps the weights small; or give the model as "
            "(weights, factors) to correct it under plain least squares."
        )
    return origin
