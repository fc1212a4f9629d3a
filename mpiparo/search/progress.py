"""Progress: a live bar on a terminal or in a notebook, and spaced whole lines in a log."""

import contextlib
import html
import os
import shutil
import sys
import time
from collections.abc import Iterator
from typing import Any, TextIO

from mpiparo import defaults
from mpiparo.errors import log
from mpiparo.search.records import Progress

_REDRAW_SECONDS = 0.1
_FIRST_LINE_SECONDS = 1.0
_LONGEST_SILENCE = 60.0
_BAR_WIDTH = 16


class Meter:
    """A callback for the solvers. The bar counts starts, or one start's iterations."""

    def __init__(self, stream: TextIO, patience: float = 0.0) -> None:
        self.max_iter, self.by_objective = defaults.MAX_ITER, False
        self._stream, self._live = stream, stream.isatty()
        self._pause = _REDRAW_SECONDS if self._live else _FIRST_LINE_SECONDS
        self._due = time.monotonic() + max(patience, self._pause)
        self._drawn = 0
        self._latest: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        share = progress.iteration / max(1, self.max_iter)
        if progress.starts > 1:
            share = progress.starts_done / progress.starts
        self._latest = progress
        if time.monotonic() >= self._due:
            self._draw(_line(progress, self.by_objective), share)

    def show(self, work: str, share: float) -> None:
        """Work within an iteration, or before the first."""
        if time.monotonic() >= self._due:
            latest = f"  {_line(self._latest, self.by_objective)}" if self._latest else ""
            self._draw(f"{work}  {share:.0%}{latest}", share)

    def _draw(self, line: str, share: float) -> None:
        if self._live:
            line = f"[{'#' * round(_BAR_WIDTH * share):-<{_BAR_WIDTH}}] {line}"
            line = line[: shutil.get_terminal_size().columns - 1]
            self._write(f"\r{line:<{self._drawn}}")
            self._drawn = len(line)
        else:
            self._write(line + "\n")
            self._pause = min(2 * self._pause, _LONGEST_SILENCE)
        self._due = time.monotonic() + self._pause

    def clear(self) -> None:
        if self._drawn:
            self._write(f"\r{'':<{self._drawn}}\r")
            self._drawn = 0

    def _write(self, text: str) -> None:
        # A full or closed log must not cost the user the result.
        with contextlib.suppress(OSError):
            print(text, end="", file=self._stream, flush=True)


class _NotebookMeter(Meter):
    """One output of the cell, which is redrawn in place."""

    _output: Any = None

    def _draw(self, line: str, share: float) -> None:
        bar = f'<progress value="{share:.3f}"></progress> <code>{html.escape(line)}</code>'
        self._show({"text/html": bar, "text/plain": line})
        self._due = time.monotonic() + 3 * _REDRAW_SECONDS

    def clear(self) -> None:
        if self._output is not None:
            self._show({"text/html": "", "text/plain": ""})

    def _show(self, content: dict[str, str]) -> None:
        if self._output is None:
            self._output = sys.modules["IPython.display"].display(
                content, raw=True, display_id=True
            )
        else:
            self._output.update(content, raw=True)


@contextlib.contextmanager
def watched(max_iter: object) -> Iterator[Meter | None]:
    """A bar for a call from Python, if someone is watching and nothing else reports on it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    in_notebook = hasattr(shell, "kernel")
    on_terminal = sys.stderr is not None and getattr(sys.stderr, "isatty", bool)()
    if (
        not (in_notebook or on_terminal)
        or log.handlers
        or os.environ.get("MPIPARO_PROGRESS") == "0"
    ):
        yield None
        return
    meter = (_NotebookMeter if in_notebook else Meter)(sys.stderr, _FIRST_LINE_SECONDS)
    meter.max_iter = max_iter if isinstance(max_iter, int) else defaults.MAX_ITER
    try:
        yield meter
    finally:
        meter.clear()


def _line(progress: Progress, by_objective: bool) -> str:
    where = f"iteration {progress.iteration}  {progress.stage}"
    if progress.starts > 1:
        where = f"{progress.starts_done} of {progress.starts} starts done"
    measure = f"best error {progress.best_error:.6g}"
    if by_objective:
        measure = f"objective {progress.objective:.8g}"
    return f"{progress.seconds:.1f} s  {measure}  {where}  rank {progress.rank}"
