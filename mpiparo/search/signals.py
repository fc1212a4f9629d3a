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
        # When each signal first came.
        self.received: dict[int, float] = {}

    def __call__(self, number: int, frame: FrameType | None) -> None:
        first = self.received.setdefault(number, time.monotonic())
        if number == signal.SIGINT and time.monotonic() - first > _ECHO_SECONDS:
            raise KeyboardInterrupt

    def reason(self) -> StopReason | None:
        if signal.SIGINT in self.received:
            return StopReason.INTERRUPTED
        return StopReason.SIGNAL if self.received else None


@contextlib.contextmanager
def catching(
    resumable: bool, as_program: bool = False, salvages: bool = False
) -> Iterator[Callable[[], StopReason | None]]:
    """Put off INT, and for a resumable run USR1 and TERM too. Yields a way to ask what has come.

    On leaving, each does what it would have done. Signals that the caller handles or ignores are
    left alone, and a second Ctrl-C interrupts at once. `as_program` is for the command line, which
    answers with its exit code instead, and listens whatever its parent has ignored. A program that
    `salvages` its work puts off USR1 and TERM even if it is not resumable, and then dies of them.
    """
    names = [*["SIGTERM", "SIGUSR1"] * (resumable or salvages), "SIGINT"]
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    catcher = next((h for h in handlers.values() if isinstance(h, _Catcher)), _Catcher())
    unclaimed = [signal.SIG_DFL, signal.default_int_handler, *[signal.SIG_IGN, None] * as_program]
    on_main = threading.current_thread() is threading.main_thread()
    taken = {n: handler for n, handler in handlers.items() if on_main and handler in unclaimed}
    answered = set((numbers if resumable else [signal.SIGINT]) if as_program else ())
    try:
        for number in taken:
            signal.signal(number, catcher)
        yield catcher.reason
    except KeyboardInterrupt:
        answered.add(signal.SIGINT)
        raise
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler or signal.SIG_DFL)
        for number in taken:
            if number in catcher.received and number not in answered:
                signal.raise_signal(number)
