"""The commands that fit models: decompose, scan and rank1."""

import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mpiparo
from mpiparo import defaults
from mpiparo.cli import facts
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import READING, by_mode, given
from mpiparo.errors import InputError, Interrupted
from mpiparo.formats.files import check_writable
from mpiparo.objective.spec import fixed_paths
from mpiparo.parallel.launch import slurm_seconds_left
from mpiparo.results import summaries
from mpiparo.results.result import Result
from mpiparo.results.result_file import is_result, result_path
from mpiparo.search.checkpoint import read_identity
from mpiparo.search.signals import catching
from mpiparo.search.stopping import UNFINISHED, StopReason
from mpiparo.solvers.options import Auto, Method, Paro

_COMMON = (*READING, "dtype", "nonneg", "rng", "starts", "max_iter", "tol")
_FITTING = (
    *_COMMON,
    "mask",
    "missing_value",
    "layout",
    "shared_memory",
    "center",
    "scale",
    "storage",
)
_STORING = ("resume", "force")
_GOAL = ("loss", "entry_weights", "ridge", "keep_outliers")
_PARO = ("step", "rank1", "schedule", "gamma_r", "period", "eta")
# Reporting and leaving take time too, and SLURM's clock is coarse.
_SLURM_MARGIN_SECONDS = 30.0


def decompose(arguments: Namespace, console: Console) -> Exit:
    checkpoint = getattr(arguments, "checkpoint", None)
    own = given(arguments, *_STORING, "init", "target_error", "checkpoint", "checkpoint_every")
    with catching(resumable=checkpoint is not None, as_program=True):
        console.world.on_root(lambda: _check_output(arguments))
        result = _run(mpiparo.decompose, arguments.rank, own, arguments, console)
        paused = checkpoint is not None and result.stop_reason in UNFINISHED
        interrupted = result.stop_reason is StopReason.INTERRUPTED
        console.say(summaries.of_fit(result))
        if paused:
            console.say(f"Stored in {checkpoint}. The same command with --resume goes on.")
        else:
            console.warn(*result.warnings)
        saved = _save(result, arguments, console) if interrupted or not paused else None
        console.answer(facts.of_fit(result) | {"output": saved, "checkpoint": checkpoint})
    return _exit_code(paused, interrupted)


def scan(arguments: Namespace, console: Console) -> Exit:
    folder = arguments.output
    with catching(resumable=folder is not None, as_program=True):
        own = given(arguments, *_STORING, "held_out", "split_half", "output")
        found = _run(mpiparo.scan, arguments.ranks, own, arguments, console)
        console.answer(facts.of_scan(found) | {"output": folder}, repr(found))
        if found.suggested_rank:
            console.warn(*found.results[found.suggested_rank].warnings)
        if found.stop_reason:
            remedy = "The same command with --resume goes on." if folder else "Allow more time."
            console.warn(f"the scan was cut short ({found.stop_reason}). {remedy}")
        console.say(f"Saved in {folder}." if folder else "Add -o FOLDER to save every model.")
    return _exit_code(bool(folder and found.stop_reason), found.stop_reason == "interrupted")


def rank1(arguments: Namespace, console: Console) -> Exit:
    console.world.on_root(lambda: _check_output(arguments))
    keywords = given(arguments, *_COMMON, "method", "init")
    found = mpiparo.best_rank1(arguments.input, **keywords, comm=console.world.comm)
    console.warn(*found.result.warnings)
    saved = _save(found.result, arguments, console) if arguments.output else None
    own = {"weight": found.weight, "vectors": [v.tolist() for v in found.vectors], "output": saved}
    console.answer(facts.of_fit(found.result) | own, summaries.of_single_term(found.result))
    return Exit.FINISHED


def _exit_code(resumable: bool, interrupted: bool) -> Exit:
    if resumable:
        return Exit.RESUMABLE
    return Exit.INTERRUPTED if interrupted else Exit.FINISHED


def _run(
    function: Callable[..., Any],
    rank: Any,
    own: dict[str, Any],
    arguments: Namespace,
    console: Console,
) -> Any:
    """Call `decompose` or `scan`. After Ctrl-C, return what they had by then."""
    if console.meter is not None:
        console.meter.max_iter = getattr(arguments, "max_iter", defaults.MAX_ITER)
        console.meter.by_objective = bool(given(arguments, *_GOAL))
    try:
        keywords = fitting_keywords(arguments, console)
        return function(arguments.input, rank, **keywords, **own, callback=console.meter)
    except Interrupted as interruption:
        return interruption.result


def fitting_keywords(arguments: Namespace, console: Console) -> dict[str, Any]:
    """Those that `decompose`, `scan` and `split_half` share."""
    return given(arguments, *_FITTING, *_GOAL) | {
        "constraints": by_mode(arguments, "constrain"),
        "exclude": by_mode(arguments, "exclude"),
        "method": console.world.on_root(lambda: _method(arguments)),
        "time_limit": console.world.on_root(lambda: _time_limit(arguments, console)),
        "comm": console.world.comm,
    }


def input_paths(arguments: Namespace) -> list[str]:
    """The files that no output may replace."""
    others = given(arguments, "result", "mask", "entry_weights", "checkpoint").values()
    return [*arguments.input, *others, *fixed_paths(by_mode(arguments, "constrain"))]


def _method(arguments: Namespace) -> str | Method:
    name, settings = getattr(arguments, "method", "auto"), given(arguments, *_PARO)
    if name in ("paro", "auto"):
        return Paro(**settings) if name == "paro" else Auto(paro=Paro(**settings))
    if settings:
        flag = next(iter(settings)).replace("_", "-")
        raise InputError(f"--{flag} is PARO's, not for --method {name}. Leave one of the two out.")
    return name


def _time_limit(arguments: Namespace, console: Console) -> float | None:
    """The seconds left: the user's limit or the SLURM job's, whichever ends first."""
    limits = []
    if hasattr(arguments, "time_limit"):
        limits.append(arguments.time_limit - (time.monotonic() - arguments.began))
    if (left := slurm_seconds_left()) is not None and left < 0:
        # The job was extended, or may overrun, or the variables are those of an old job.
        console.warn(
            f"the SLURM job should have ended {-left:.0f} s ago, so its end is not used as a time "
            "limit. Give --time-limit if you know the time that is left."
        )
    elif left is not None:
        limits.append(left - min(_SLURM_MARGIN_SECONDS, left / 5))
    return max(0.0, min(limits)) if limits else None


def _check_output(arguments: Namespace) -> None:
    if hasattr(arguments, "checkpoint_every") and not hasattr(arguments, "checkpoint"):
        raise InputError("--checkpoint-every needs a file to write. Add --checkpoint FILE.")
    if arguments.output is not None:
        output = result_path(arguments.output)
        replace = arguments.force or _is_own_earlier_output(arguments)
        check_writable(output, replace=replace, keep=input_paths(arguments))


def _is_own_earlier_output(arguments: Namespace) -> bool:
    """Whether the output is from the very run that is being resumed."""
    paths = getattr(arguments, "checkpoint", ""), arguments.output
    if not (getattr(arguments, "resume", False) and all(Path(path).is_file() for path in paths)):
        return False
    if not is_result(arguments.output) or (identity := read_identity(paths[0])) is None:
        return False
    options = mpiparo.load(arguments.output).options
    return all(options.get(name) == value for name, value in identity.items() if name != "shape")


def _save(result: Result, arguments: Namespace, console: Console) -> str | None:
    if arguments.output is None:
        console.say("The model is not saved. Add -o RESULT.h5 to keep it.")
    else:
        console.world.on_root(lambda: result.save(arguments.output))
        console.say(f"Saved in {arguments.output}.")
    return arguments.output
