"""The search for an exact scheme."""

import hashlib
import numbers
import os
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from mpiparo import defaults
from mpiparo.arrays import Array, format_shape, whole
from mpiparo.checks import as_path, as_seed, listed, whole_number
from mpiparo.data.options import DataOptions
from mpiparo.errors import InputError, log
from mpiparo.fitting.options import Rng
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.formats.models import read_model
from mpiparo.formats.readers import open_tensor
from mpiparo.kernels.packing import balance, pack_columns
from mpiparo.model import Model, normalized
from mpiparo.parallel.resources import limited_threads
from mpiparo.parallel.team import Team, check_same_everywhere
from mpiparo.schemes.checkpoint import Stored, read_checkpoint
from mpiparo.schemes.findings import Findings, SchemeSearch
from mpiparo.schemes.runner import SchemeProblem, SchemeRunner
from mpiparo.schemes.scheme import Scheme
from mpiparo.schemes.scheme_file import is_scheme, load_scheme
from mpiparo.schemes.target import Target, check_shape
from mpiparo.search.checkpoint import check_identity, to_resume
from mpiparo.search.control import controlled

# A file that needs more bytes than this cannot be a small tensor.
_LARGEST_READ = 2**28
_HEAVIEST_START = 1e20


def find_scheme(
    data: object,
    rank: int | None = None,
    *,
    count: int = 1,
    init: object = None,
    rng: Rng = 0,
    time_limit: float | None = defaults.SCHEME_TIME_LIMIT,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = defaults.CHECKPOINT_EVERY,
    resume: bool = False,
    force: bool = False,
    callback: Callable[[SchemeSearch], object] | None = None,
    comm: Any = None,
) -> SchemeSearch:
    """Search for an exact way to compute a bilinear map with `rank` products.

    The result's `scheme` is verified in exact arithmetic, or is None. Coefficients in {−1, 0, 1}
    are preferred, and then small fractions.

    Parameters
    ----------
    data
        Three sizes (m, n, p), for the product of an m × n and an n × p matrix. Or a small tensor
        of integers with three modes, as a path or an array.
    count
        Find this many schemes, and keep the one with the smallest coefficients and then the fewest
        additions.
    init
        A result, another model or a scheme, or a file of one. It is made exact, and nothing else is
        searched for. Its rank is the default of `rank`.
    time_limit
        In seconds; None searches for ever.
    callback
        Gets a `SchemeSearch` several times a second. Returning True stops the search.

    The other arguments are those of `decompose`.

    Examples
    --------
    >>> import mpiparo
    >>> scheme = mpiparo.find_scheme((2, 2, 2), 7).scheme
    >>> scheme.rank, scheme.ternary
    (7, True)
    """
    keywords = dict(locals())
    with controlled(keywords, checkpoint is not None) as (world, control), limited_threads(1):
        seed = world.on_root(lambda: as_seed(rng))
        with world.together():
            count = whole_number("count", count, 1)
            rank = None if rank is None else whole_number("rank", rank, 1)
            path = None if checkpoint is None else as_path("the checkpoint", checkpoint)
        check_same_everywhere(world, {"rank": rank, "count": count, "checkpoint": path})
        _check_same_sizes(world, data)

        def prepare() -> tuple[SchemeProblem, Stored]:
            problem, stored = _begin(
                _target(DataOptions.among(keywords, data)), rank, init, seed, count
            )
            kind, keep = "a checkpoint of `mpiparo scheme`", filter(_is_path, (data, init))
            if path and (past := to_resume(path, read_checkpoint, kind, keywords, keep)):
                check_identity(path, past.identity, stored.identity)
                stored = past
            return problem, stored

        search = SchemeRunner(world, *world.on_root(prepare), control).run(path)
        control.raise_if_interrupted(world, search)
        return search


def _is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


def _sizes(data: object) -> list[object] | None:
    """The numbers, if the data is a flat list of them and so no tensor."""
    items = listed(data) if isinstance(data, tuple | list | np.ndarray) else None
    return items if items and all(isinstance(item, numbers.Number) for item in items) else None


def _check_same_sizes(world: Team, data: object) -> None:
    """Process 0's data counts, and the others may give None, but not other sizes."""
    sizes = _sizes(data)
    first = world.broadcast(sizes)
    check_same_everywhere(world, {"the product": first if data is None else sizes})


def _target(options: DataOptions) -> Target:
    data, dataset, hints = options.tensor, options.dataset, options.hints
    if sizes := _sizes(data):
        if len(sizes) != 3:
            raise InputError(f"got {len(sizes)} matrix sizes. Give three, such as 2 3 2.")
        if idle := [*["dataset"] * (dataset is not None), *hints.described()]:
            flag = f"--{idle[0].replace('_', '-')}"
            raise InputError(f"{flag} is for a file, and matrix sizes were given. Leave it out.")
        return Target.of_product(*(whole_number("a matrix size", size, 1) for size in sizes))
    if is_scheme(data):
        raise InputError(f"{data} is a scheme. Give sizes or a tensor, and this file as --init.")
    name = os.fsdecode(data) if _is_path(data) else "the input"
    with open_tensor(data, dataset=dataset, hints=hints, memory_limit=_LARGEST_READ) as source:
        for note in source.notes:
            log.info("%s", note)
        check_shape(source.shape, name)
        return Target.of(source.read(whole(source.shape)), name)


def _begin(
    target: Target, rank: int | None, init: Any, seed: int, count: int
) -> tuple[SchemeProblem, Stored]:
    """The search before any work. A given scheme counts as found, if it is one for this tensor."""
    init = load_scheme(init) if is_scheme(init) else init
    start = None if init is None else _terms(target, init)
    if start is None:
        if rank is None:
            raise InputError("the number of products is not given. Add --rank R, or --init.")
        target.check_rank(rank)
    elif rank not in (None, len(start)):
        raise InputError(f"the rank is {rank}, but --init has {len(start)}. Leave the rank out.")
    else:
        target.check_size(rank := len(start))
    known = isinstance(init, Scheme) and np.array_equal(init.tensor, target.entries)
    identity = {"shape": target.shape, "checksum": _digest(target.entries), "rank": rank}
    identity |= {"seed": seed, "init": None if start is None else _digest(start.astype("f4"))}
    problem = SchemeProblem(target=target, rank=rank, seed=seed, count=count, start=start)
    return problem, Stored(identity, Findings(schemes=1, best=init) if known else Findings())


def _terms(target: Target, init: Any) -> Array:
    if isinstance(init, Scheme):
        init = [np.array(rows, float).T for rows in (init.u, init.v, init.w)]
    model = Model(*normalized(*read_model(init)))
    if model.shape != target.shape:
        raise InputError(
            f"--init is a model of shape {format_shape(model.shape)}, but the tensor is "
            f"{format_shape(target.shape)}. Give a result for this tensor."
        )
    if not model.weights[0] < _HEAVIEST_START:
        raise InputError(
            f"--init has a weight of {model.weights[0]:.3g}, far beyond any scheme's. "
            "Give a result for this tensor that has not diverged."
        )
    return balance(model.weights / target.unit, pack_columns(model.factors), 3)


def _digest(array: Array) -> str:
    return hashlib.sha256(array.astype("<f8").tobytes()).hexdigest()[:16]
