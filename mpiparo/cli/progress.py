"""Progress: a live bar on a terminal, and spaced whole lines in a log."""

import contextlib
import shutil
import time
from typing import TextIO

from mpiparo import defaults
from mpiparo.search.driver import Progress

_REDRAW_SECONDS = 0.1
_FIRST_LINE_SECONDS = 1.0
_LONGEST_SILENCE = 60.0
_BAR_WIDTH = 16


class Meter:
    """A callback for the solvers. The bar counts starts, or one start's iterations."""

    def __init__(self, stream: TextIO) -> None:
        self.max_iter, self.by_objective = defaults.MAX_ITER, False
        self._stream, self._live = stream, stream.isatty()
        self._pause = _REDRAW_SECONDS if self._live else _FIRST_LINE_SECONDS
        self._due = time.monotonic() + self._pause
        self._drawn = 0

    def __call__(self, progress: Progress) -> None:
        if time.monotonic() < self._due:
            return
        if self._live:
            line = f"{self._bar(progress)} {_line(progress, self.by_objective)}"
            line = line[: shutil.get_terminal_size().columns - 1]
            self._write(f"\r{line:<{self._drawn}}")
            self._drawn = len(line)
        else:
            self._write(_line(progress, self.by_objective) + "\n")
            self._pause = min(2 * self._pause, _LONGEST_SILENCE)
        self._due = time.monotonic() + self._pause

    def clear(self) -> None:
        if self._drawn:
            self._write(f"\r{'':<{self._drawn}}\r")
            self._drawn = 0

    def _bar(self, progress: Progress) -> str:
        share = progress.iteration / max(1, self.max_iter)
        if progress.starts > 1:
            share = progress.starts_done / progress.starts
        return f"[{'#' * round(_BAR_WIDTH * share):-<{_BAR_WIDTH}}]"

    def _write(self, text: str) -> None:
        # A full or closed log must not cost the user the result.
        with contextlib.suppress(OSError):
            print(text, end="", file=self._stream, flush=True)


def _line(progress: Progress, by_objective: bool) -> str:
    where = f"iteration {progress.iteration}  {progress.stage}"
    if progress.starts > 1:
        where = f"{progress.starts_done} of {progress.starts} starts done"
    measure = f"best error {progress.best_error:.6g}"
    if by_objective:
        measure = f"objective {progress.objective:.8g}"
    return f"{progress.seconds:.1f} s  {measure}  {where}"
