"""Choosing the rank."""

import contextlib
import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import DTypeLike

from mpiparo import defaults
from mpiparo.api.parafac2 import parafac2
from mpiparo.checks import as_path, listed, real_number, whole_number
from mpiparo.errors import InputError
from mpiparo.fitting.options import FitOptions, Modes, Rng
from mpiparo.fitting.parafac2 import Parafac2Options, stored_run
from mpiparo.fitting.parafac2_scan import scan_slices
from mpiparo.fitting.plan import loaded
from mpiparo.fitting.scan_folder import Folder
from mpiparo.fitting.scanning import scan_ranks
from mpiparo.fitting.splitting import Splitter
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.naming import Mode
from mpiparo.objective.losses.huber import Huber
from mpiparo.parallel.team import Team, check_same_everywhere
from mpiparo.results.result import Scan
from mpiparo.results.scan_file import model_path
from mpiparo.search.control import RunControl, controlled
from mpiparo.search.driver import Callback
from mpiparo.solvers.options import Auto, Method

_MOST_RANKS = 10_000


def scan(
    data: object,
    ranks: Iterable[int],
    *,
    shifting: Mode | None = None,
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
    starts: int = defaults.SCAN_STARTS,
    held_out: float = defaults.HELD_OUT,
    split_half: Mode | bool = False,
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
    output: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    callback: Callback | None = None,
    comm: Any = None,
) -> Scan:
    """Fit a tensor at several ranks, compare the fits, and suggest a rank.

    Parameters
    ----------
    shifting
        Scan PARAFAC2 models, with this mode as the one that shifts. The options are then limited
        to those of `parafac2`.
    starts
        For each rank; the first is the SVD start.
    held_out
        The share of the entries that a second fit of each rank must predict; 0 skips those fits.
    split_half
        True, or the mode of the samples if that is not 0, adds each rank's split-half match.
    output, resume, force
        A folder for the table, every model and checkpoints; and whether to go on with a scan that
        is there already, or to replace it.

    The other arguments are those of `decompose`.
    """
    keywords = dict(locals())
    with controlled(keywords, resumable=output is not None) as (world, control):
        with world.together():
            wanted, share = _checked_ranks(ranks), _checked_share(held_out)
            if resume and output is None:
                raise InputError("--resume needs the folder of a scan. Add -o FOLDER.")
        check_same_everywhere(world, {"ranks": wanted, "held_out": share})
        folder, stored = None, None
        if world.broadcast(output is not None):
            folder = Folder(Path(world.on_root(lambda: as_path("the output", output))), keywords)
        if world.broadcast(shifting is not None):
            outcome = _scan_parafac2(
                world, keywords | {"rank": wanted[-1]}, wanted, control, folder
            )
            control.raise_if_interrupted(world, outcome)
            return outcome
        if folder:
            stored = world.on_root(folder.stored)
        options = FitOptions.check(world, keywords | {"rank": wanted[-1]}, stored)
        with (
            folder.prepared(world, wanted) if folder else contextlib.nullcontext(),
            loaded(options, world) as distributed,
        ):
            splitter = None
            if world.broadcast(split_half is not False and split_half is not None):
                mode = world.broadcast(0 if split_half is True else split_half)
                splitter = Splitter.of(distributed, options, mode, defaults.SPLITS)
            outcome = scan_ranks(distributed, options, wanted, share, control, folder, splitter)
        control.raise_if_interrupted(world, outcome)
    return outcome


def _scan_parafac2(
    world: Team,
    keywords: dict[str, Any],
    ranks: list[int],
    control: RunControl,
    folder: Folder | None,
) -> Scan:
    takes = {*inspect.signature(parafac2).parameters, "ranks", "held_out", "output"}
    with world.together():
        for name, parameter in inspect.signature(scan).parameters.items():
            given, usual = keywords[name], parameter.default
            # The command line gives the default method as an object.
            given = "auto" if name == "method" and given == Auto() else given
            is_usual = type(given) is type(usual) and given == usual
            if name not in takes and not is_usual:
                raise InputError(
                    f"--shifting does not support --{name.replace('_', '-')}. Leave one out."
                )
    with folder.prepared(world, ranks) if folder else contextlib.nullcontext():
        # A scan that is resumed without a seed has that of its first fit.
        first = folder and stored_run(
            world, model_path(folder.path / "checkpoints", ranks[0]), keywords
        )
        options = Parafac2Options.check(world, keywords, first.seed if first else None)
        return scan_slices(
            options.read(world), options, ranks, keywords["held_out"], control, folder
        )


def _checked_ranks(ranks: object) -> list[int]:
    if isinstance(ranks, range) and ranks[_MOST_RANKS:]:
        raise InputError(f"ranks is {ranks!r}. Give at most {_MOST_RANKS} ranks.")
    if not (items := listed(ranks)):
        raise InputError(f"ranks is {ranks!r}. Give some ranks, such as range(1, 7).")
    return sorted({whole_number("a rank", rank, 1) for rank in items})


def _checked_share(held_out: object) -> float:
    if (share := real_number("held_out", held_out, 0)) >= 1:
        raise InputError(f"held_out is {held_out}. Give a share below 1, such as 0.1.")
    return share
