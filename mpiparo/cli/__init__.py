"""The command line: arguments, progress and exit codes. NumPy loads only after parsing."""

import importlib
import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence

from mpiparo.cli.exits import Exit, fail
from mpiparo.cli.parser import build_parser
from mpiparo.parallel.launch import launched_world


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit code, which is the same on every process."""
    try:
        try:
            arguments = build_parser().parse_args(argv, Namespace(began=time.monotonic()))
        except Exception:
            # A launcher kills the others when one process leaves, perhaps before any has spoken.
            launched_world()
            raise
        comm = launched_world()
        from mpiparo.cli.console import open_console

        module, name = arguments.handler.split(".")
        command = getattr(importlib.import_module(f"mpiparo.cli.{module}"), name)
        with open_console(arguments, comm) as console:
            return command(arguments, console)
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would complain again on leaving.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FINISHED
    except (Exception, KeyboardInterrupt) as error:
        return fail(error)
