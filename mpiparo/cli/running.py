"""What the commands share around their work: outputs, time limits, interruptions and exits."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import TypeVar

from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import KEPT_FILES, given
from mpiparo.errors import InputError, Interrupted
from mpiparo.formats.files import check_writable
from mpiparo.objective.spec import fixed_paths
from mpiparo.parallel.launch import slurm_seconds_left
from mpiparo.search.stopping import StopReason

T = TypeVar("T")

# Reporting and leaving take time too, and SLURM's clock is coarse.
_SLURM_MARGIN_SECONDS = 30.0


def check_output(arguments: Namespace, replace: bool = False) -> None:
    """Refuse an output that cannot be written, or that would destroy one of the command's files."""
    keep = [path for paths in given(arguments, "input", "data").values() for path in paths]
    keep += given(arguments, *KEPT_FILES).values()
    keep += fixed_paths(getattr(arguments, "constraints", None))
    if arguments.output is not None:
        check_writable(arguments.output, replace=arguments.force or replace, keep=keep)


def check_checkpoint(arguments: Namespace) -> None:
    if hasattr(arguments, "checkpoint_every") and not hasattr(arguments, "checkpoint"):
        raise InputError("--checkpoint-every needs a file to write. Add --checkpoint FILE.")


def seconds_left(arguments: Namespace, console: Console) -> float | None:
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


def outcome_of(work: Callable[[], T]) -> T:
    """What the work returns; or after Ctrl-C, what it had by then."""
    try:
        return work()
    except Interrupted as interruption:
        return interruption.result


def wait_for_output(console: Console) -> None:
    """Lest a process die of a signal that it has put off, and take process 0 with it."""
    console.world.on_root(sys.stdout.flush)


def exit_code(resumable: bool, reason: StopReason | None, otherwise: Exit = Exit.FINISHED) -> Exit:
    if resumable:
        return Exit.RESUMABLE
    return Exit.INTERRUPTED if reason is StopReason.INTERRUPTED else otherwise
