"""The commands that fit models: decompose, parafac2, scan, compress and rank1."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mpiparo
from mpiparo import defaults
from mpiparo.cli import facts, running
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import OBJECTIVE, given, keywords_for
from mpiparo.errors import InputError
from mpiparo.results import summaries
from mpiparo.results.result import Result
from mpiparo.results.result_file import is_result, result_path
from mpiparo.search.checkpoint import read_identity
from mpiparo.search.signals import catching
from mpiparo.search.stopping import UNFINISHED, StopReason
from mpiparo.solvers.options import Auto, Method, Paro

_PARO = ("step", "rank1", "schedule", "gamma_r", "period", "eta", "residue")


def decompose(arguments: Namespace, console: Console) -> Exit:
    return _fit(mpiparo.decompose, arguments, console)


def parafac2(arguments: Namespace, console: Console) -> Exit:
    return _fit(mpiparo.parafac2, arguments, console)


def _fit(function: Callable[..., Result], arguments: Namespace, console: Console) -> Exit:
    checkpoint = getattr(arguments, "checkpoint", None)
    with catching(resumable=checkpoint is not None, as_program=True):
        console.world.on_root(lambda: _check_output(arguments))
        result = _run(function, arguments, console)
        paused = checkpoint is not None and result.stop_reason in UNFINISHED
        interrupted = result.stop_reason is StopReason.INTERRUPTED
        console.say(summaries.of_fit(result))
        if paused:
            console.say(f"Stored in {checkpoint}. The same command with --resume goes on.")
        else:
            console.warn(*result.warnings)
        saved = _save(result, arguments, console) if interrupted or not paused else None
        console.answer(facts.of_fit(result) | {"output": saved, "checkpoint": checkpoint})
    return running.exit_code(paused, result.stop_reason)


def scan(arguments: Namespace, console: Console) -> Exit:
    folder = arguments.output
    with catching(resumable=folder is not None, as_program=True):
        found = _run(mpiparo.scan, arguments, console)
        console.answer(facts.of_scan(found) | {"output": folder}, repr(found))
        if found.suggested_rank:
            console.warn(*found.results[found.suggested_rank].warnings)
        if found.stop_reason:
            remedy = "The same command with --resume goes on." if folder else "Allow more time."
            console.warn(f"the scan was cut short ({found.stop_reason}). {remedy}")
        console.say_saved(folder, "Add -o FOLDER to save every model.")
    return running.exit_code(bool(folder and found.stop_reason), found.stop_reason)


def compress(arguments: Namespace, console: Console) -> Exit:
    with catching(resumable=False, as_program=True):
        console.world.on_root(lambda: _check_output(arguments))
        result = _run(mpiparo.compress, arguments, console)
        console.say("\n".join([summaries.of_fit(result), *result.notes[-2:-1]]))
        console.warn(*result.warnings)
        console.answer(facts.of_fit(result) | {"output": _save(result, arguments, console)})
    return running.exit_code(False, result.stop_reason)


def rank1(arguments: Namespace, console: Console) -> Exit:
    console.world.on_root(lambda: _check_output(arguments))
    keywords = keywords_for(mpiparo.best_rank1, arguments)
    found = mpiparo.best_rank1(arguments.input, **keywords, comm=console.world.comm)
    console.warn(*found.result.warnings)
    saved = _save(found.result, arguments, console) if arguments.output else None
    own = {"weight": found.weight, "vectors": [v.tolist() for v in found.vectors], "output": saved}
    console.answer(facts.of_fit(found.result) | own, summaries.of_single_term(found.result))
    return Exit.FINISHED


def _run(function: Callable[..., Any], arguments: Namespace, console: Console) -> Any:
    """Call a function that fits, and show its progress."""
    if console.meter is not None:
        console.meter.max_iter = getattr(arguments, "max_iter", defaults.MAX_ITER)
        console.meter.by_objective = bool(given(arguments, *OBJECTIVE))
    keywords = fitting_keywords(function, arguments, console)
    return running.outcome_of(lambda: function(arguments.input, **keywords, callback=console.meter))


def fitting_keywords(
    function: Callable[..., Any], arguments: Namespace, console: Console
) -> dict[str, Any]:
    """For `decompose`, `scan`, `compress` or `split_half`."""
    method = console.world.on_root(lambda: _method(arguments))
    return keywords_for(function, Namespace(**vars(arguments) | {"method": method})) | {
        "time_limit": console.world.on_root(lambda: running.seconds_left(arguments, console)),
        "comm": console.world.comm,
    }


def _method(arguments: Namespace) -> str | Method:
    name, settings = getattr(arguments, "method", "auto"), given(arguments, *_PARO)
    if name in ("paro", "auto"):
        return Paro(**settings) if name == "paro" else Auto(paro=Paro(**settings))
    if settings:
        flag = next(iter(settings)).replace("_", "-")
        raise InputError(f"--{flag} is PARO's, not for --method {name}. Leave one of the two out.")
    return name


def _check_output(arguments: Namespace) -> None:
    running.check_checkpoint(arguments)
    if arguments.output is not None:
        result_path(arguments.output)
        running.check_output(arguments, not arguments.force and _is_own_earlier_output(arguments))


def _is_own_earlier_output(arguments: Namespace) -> bool:
    """Whether the output is from the very run that is being resumed."""
    paths = getattr(arguments, "checkpoint", ""), arguments.output
    if not (getattr(arguments, "resume", False) and all(Path(path).is_file() for path in paths)):
        return False
    if all(map(is_result, paths)):
        ours, theirs = (mpiparo.load(path).options for path in paths)
        return all(ours.get(k) == theirs.get(k) for k in ("checksum", "rank", "nonneg", "seed"))
    if not is_result(arguments.output) or (identity := read_identity(paths[0])) is None:
        return False
    options = mpiparo.load(arguments.output).options
    names = identity.keys() - {"shape", "smooth_axes"}
    return all(options.get(name) == identity[name] for name in names)


def _save(result: Result, arguments: Namespace, console: Console) -> str | None:
    if arguments.output is not None:
        console.world.on_root(lambda: result.save(arguments.output))
    console.say_saved(arguments.output, "The model is not saved. Add -o RESULT.h5 to keep it.")
    return arguments.output
