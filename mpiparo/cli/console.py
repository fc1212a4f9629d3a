"""What process 0 says: answers on standard output, and all else on standard error."""

import argparse
import contextlib
import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from mpiparo.errors import PROGRESS, DataWarning, log, printable
from mpiparo.parallel.team import Team, private_team
from mpiparo.search.progress import Meter


class Console(logging.Handler):
    """Every process may call these methods; only process 0 prints."""

    def __init__(self, world: Team, quiet: bool, as_json: bool) -> None:
        super().__init__()
        self.world, self._as_json = world, as_json
        self._talkative = world.is_root and not quiet
        self.meter = Meter(sys.stderr) if self._talkative else None

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno != PROGRESS:
            self.say(record.getMessage())
        elif self.meter is not None:
            self.meter.show(record.getMessage(), vars(record)["done"])

    def say(self, text: str) -> None:
        if self._talkative:
            self._write(text)

    def say_saved(self, where: str | None, otherwise: str = "") -> None:
        self.say(f"Saved in {where}." if where else otherwise)

    def warn(self, *texts: str) -> None:
        for text in texts if self.world.is_root else ():
            self._write(f"mpiparo: warning: {text}")

    def answer(self, facts: dict[str, Any], text: str | None = None) -> None:
        """Print a command's answer: the facts if JSON was asked for, and otherwise any text."""
        shown = json.dumps(_finite(facts)) if self._as_json else text
        if self.world.is_root and shown is not None:
            self.clear()
            print(printable(shown), flush=True)

    def clear(self) -> None:
        if self.meter is not None:
            self.meter.clear()

    def _write(self, text: str) -> None:
        self.clear()
        # A full or closed log must not cost the user the result.
        with contextlib.suppress(OSError):
            print(printable(text), file=sys.stderr, flush=True)


@contextlib.contextmanager
def open_console(arguments: argparse.Namespace, comm: Any) -> Iterator[Console]:
    """A console that also shows the library's log."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with private_team(comm) as world, warnings.catch_warnings():
        # Results repeat these, and the commands print them from there.
        warnings.simplefilter("ignore", DataWarning)
        console, level = Console(world, arguments.quiet, arguments.json), log.level
        log.addHandler(console)
        log.setLevel(PROGRESS)
        try:
            yield console
        finally:
            console.clear()
            log.removeHandler(console)
            log.setLevel(level)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
