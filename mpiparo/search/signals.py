"""Turning signals into a request to stop after the present iteration."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

from mpiparo.search.stopping import StopReason

# A launcher may pass on a Ctrl-C that the terminal has delivered already.
_ECHO_SECONDS = 1.0


class _Catcher:
    def __init__(self) -> None:
        self.reason: StopReason | None = None
        self._first = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if number != signal.SIGINT:
            self.reason = self.reason or StopReason.SIGNAL
        elif self.reason is not StopReason.INTERRUPTED:
            self.reason, self._first = StopReason.INTERRUPTED, time.monotonic()
        elif time.monotonic() - self._first > _ECHO_SECONDS:
            raise KeyboardInterrupt


@contextlib.contextmanager
def catching(resumable: bool) -> Iterator[Callable[[], StopReason | None]]:
    """Catch INT, and for a resumable run USR1 and TERM too. Yields a way to ask what has come.

    Handlers that the caller has set are left alone, and a second Ctrl-C interrupts at once.
    """
    names = ["SIGINT", *["SIGUSR1", "SIGTERM"] * resumable]
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    previous = {number: signal.getsignal(number) for number in numbers}
    catcher = next((h for h in previous.values() if isinstance(h, _Catcher)), _Catcher())
    unclaimed = signal.SIG_DFL, signal.SIG_IGN, signal.default_int_handler, None
    with contextlib.ExitStack() as stack:
        for number, handler in previous.items():
            if handler in unclaimed and threading.current_thread() is threading.main_thread():
                signal.signal(number, catcher)
                stack.callback(signal.signal, number, handler or signal.SIG_DFL)
        yield lambda: catcher.reason
