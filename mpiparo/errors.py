"""The errors, warnings and log that users meet."""

import contextlib
import importlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

# Process 0 tells here how it read the input and what it chose. The command line listens.
log = logging.getLogger("mpiparo")
# The level of records that only tell the share of some work that is `done`.
PROGRESS = 15

_SHARED_MARK = "_raised_on_every_process"


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data can be fitted, but part of the answer will mean nothing."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `result` has the best model, a scan's rows, or the schemes so far."""

    def __init__(self, result: Any) -> None:
        super().__init__("interrupted; the best so far is this exception's `result`")
        self.result = result


def out_of_memory(error: MemoryError) -> InputError:
    """The message for a failed allocation."""
    detail = f" ({error})" if str(error) else ""
    return InputError(
        f"out of memory{detail}. Use --storage streamed, --dtype float32, or more nodes with "
        "--layout slabs; `mpiparo plan` shows what each layout needs."
    )


def extra(module: str, name: str, purpose: str) -> Any:
    """A module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. Install the extra with "
            f'`pip install ".[{name}]"` in your clone of mpiparo.'
        ) from error


def is_shared(error: BaseException) -> bool:
    """Whether every process is known to be raising this error, or the one that it rewords."""
    return hasattr(error, _SHARED_MARK) or hasattr(error.__cause__, _SHARED_MARK)


def mark_shared(error: BaseException) -> BaseException:
    """Note that every process is raising this error."""
    setattr(error, _SHARED_MARK, True)
    return error


def some(names: Sequence[object], most: int = 5) -> str:
    """The first few names, as in "a, b, c" or "a, b and 3 more"."""
    return ", ".join(map(str, names[:most])) + f" and {len(names) - most} more" * (
        len(names) > most
    )


def in_words(items: Sequence[object], word: str = "and", most: int = 12, count: int = 0) -> str:
    """As in "a, b and c". `count` is that of all items, if only the first are given."""
    names, count = [str(item) for item in items[:most]], count or len(items)
    if count > most:
        names.append(f"{count - most} more")
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def printable(text: str) -> str:
    """A message that quotes users' text, without characters that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For further fits to data of which all has been said already."""
    level = log.level
    log.setLevel("WARNING")
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            yield
    finally:
        log.setLevel(level)
