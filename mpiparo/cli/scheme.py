"""The scheme command, and what info says of its files."""

import math
import re
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpiparo import defaults
from mpiparo.api.find_scheme import find_scheme
from mpiparo.arrays import format_shape
from mpiparo.cli import running
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import given, keywords_for
from mpiparo.errors import InputError
from mpiparo.formats.files import check_writable
from mpiparo.formats.readers.request import reading
from mpiparo.schemes import writing
from mpiparo.schemes.checkpoint import read_checkpoint
from mpiparo.schemes.findings import SchemeSearch
from mpiparo.schemes.scheme import Scheme
from mpiparo.schemes.scheme_file import is_scheme, load_scheme
from mpiparo.search.records import Progress
from mpiparo.search.signals import catching
from mpiparo.search.stopping import UNFINISHED


def scheme(arguments: Namespace, console: Console) -> Exit:
    checkpoint, world = getattr(arguments, "checkpoint", None), console.world
    with catching(resumable=checkpoint is not None, as_program=True, salvages=True):
        world.on_root(lambda: _check_outputs(arguments))
        search = _search(arguments, console)
        found, saved = search.scheme, arguments.output if search.scheme else []
        paused = checkpoint is not None and search.stop_reason in UNFINISHED
        console.say(repr(search))
        try:
            world.on_root(lambda: _save(found, saved))
        finally:
            # If a file cannot be written, the scheme is still not lost.
            facts = _facts(search) | {"outputs": saved, "checkpoint": checkpoint}
            console.answer(facts, found.formulas() if found else None)
        if found:
            console.say_saved(", ".join(saved), "Add -o FILE to keep it.")
        if paused:
            console.say(f"Stored in {checkpoint}. The same command with --resume goes on.")
        running.wait_for_output(console)
    return running.exit_code(paused, search.stop_reason, Exit.FINISHED if found else Exit.NOT_FOUND)


def describe(path: str) -> tuple[dict[str, Any], str] | None:
    """The facts and the text of a scheme or of a search's checkpoint; None for other files."""
    if is_scheme(path):
        found = load_scheme(path)
        return {"kind": "scheme"} | _scheme_facts(found), f"{found!r}\n\n{found.formulas()}"
    if (stored := read_checkpoint(path)) is None:
        return None
    rank, seed, shape = (stored.identity[key] for key in ("rank", "seed", "shape"))
    search = stored.findings.report(rank, seed, len(stored.states), stored.seconds, None)
    text = f"Checkpoint of a search for a scheme of a {format_shape(shape)} tensor\n{search!r}"
    return {"kind": "scheme checkpoint", "shape": shape} | _facts(search), text


def _search(arguments: Namespace, console: Console) -> SchemeSearch:
    data = console.world.on_root(lambda: _sizes_or_path(arguments.input))
    left = console.world.on_root(lambda: running.seconds_left(arguments, console))
    limit = defaults.SCHEME_TIME_LIMIT if left is None else left
    keywords: dict[str, Any] = keywords_for(find_scheme, arguments) | {
        "time_limit": limit,
        "callback": lambda search: _show(search, console, limit, arguments.began),
        "comm": console.world.comm,
    }
    return running.outcome_of(lambda: find_scheme(data, **keywords))


def _sizes_or_path(words: list[str]) -> list[int] | str:
    if len(words) == 1 and Path(words[0]).exists():
        return words[0]
    parts = re.split(r"[x×,\s]+", " ".join(words).strip().lower())
    if all(re.fullmatch(r"-?\d{1,18}", part) for part in parts):
        return list(map(int, parts))
    if len(words) > 1:
        raise InputError(f"cannot read {' '.join(words)!r}. Give three matrix sizes, or one file.")
    return words[0]


def _show(search: SchemeSearch, console: Console, limit: float, began: float) -> None:
    if console.meter is None:
        return
    # The bar shows the share of the time that has passed.
    stretch = min(max(1, limit / (time.monotonic() - began)), 1e9)
    console.meter.max_iter = int(search.rounds * stretch)
    progress = Progress(
        rank=search.rank,
        iteration=search.rounds,
        relative_error=search.relative_error,
        best_error=search.relative_error,
        stage=f"{search.solutions} solutions, {search.schemes} exact",
        gamma_r=math.nan,
        seconds=search.seconds,
        starts_done=0,
        starts=1,
    )
    console.meter(progress)


def _save(found: Scheme | None, paths: list[str]) -> None:
    if found is not None:
        for path in paths:
            found.save(path)


def _check_outputs(arguments: Namespace) -> None:
    running.check_checkpoint(arguments)
    others = [*arguments.input, *given(arguments, "init", "checkpoint").values()]
    for index, path in enumerate(arguments.output):
        writing.writer_for(path)
        replace = arguments.force or _is_own_earlier_output(arguments, path)
        check_writable(path, replace=replace, keep=others + arguments.output[:index])


def _is_own_earlier_output(arguments: Namespace, path: str) -> bool:
    """Whether a file holds just the scheme of the checkpoint that is being resumed."""
    checkpoint = getattr(arguments, "checkpoint", "")
    if not (arguments.resume and Path(checkpoint).is_file() and Path(path).is_file()):
        return False
    if (stored := read_checkpoint(checkpoint)) is None or stored.findings.best is None:
        return False
    with reading(path):
        return Path(path).read_bytes() == writing.writer_for(path)(stored.findings.best).encode()


def _facts(search: SchemeSearch) -> dict[str, Any]:
    facts = {name: value for name, value in vars(search).items() if name != "scheme"}
    return facts | {"verified": False} | (_scheme_facts(search.scheme) if search.scheme else {})


def _scheme_facts(found: Scheme) -> dict[str, Any]:
    names = "shape", "sizes", "rank", "ternary", "additions"
    facts = {"verified": True} | {name: getattr(found, name) for name in names}
    facts["coefficients"] = list(map(writing.stored, found.coefficients))
    return facts | writing.stored_rows(found)
