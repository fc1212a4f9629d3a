"""Finding the calls that the package makes, and making one of them fail."""

import ast
import errno
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import mpiparo

PACKAGE = f"{Path(mpiparo.__file__).parent}/"
# Calls into these fail as a file system does. All others run out of memory.
_FILE_MODULES = {"posix", "os", "io", "_io", "pathlib", "shutil", "tempfile", "h5py"}


class Call(NamedTuple):
    """A call made by the package. `path` has the package's files and lines, innermost first."""

    path: tuple[tuple[str, int], ...]
    callee: str
    on_files: bool

    def __str__(self) -> str:
        return f"{self.callee} at " + " < ".join(f"{file}:{line}" for file, line in self.path)

    def handlers(self) -> tuple[object, ...]:
        """The `with` and `try` blocks that a failure here must pass, and the kind of failure."""
        blocks = [(file, _blocks(file).get(line)) for file, line in self.path]
        return *(block for block in blocks if block[1]), self.on_files


@functools.cache
def _blocks(file: str) -> dict[int, int]:
    """For each line, where the innermost `with` or `try` around it begins."""
    nodes = ast.walk(ast.parse(Path(PACKAGE, file).read_text("utf-8")))
    blocks = [node for node in nodes if isinstance(node, ast.With | ast.Try)]
    return {
        line: block.lineno
        for block in blocks
        for line in range(block.body[0].lineno, block.end_lineno + 1)
    }


def watch(see: Callable[[Call], None], only_line: int | None = None) -> None:
    """Show `see` the calls from now on. What it raises comes out of the call, and ends the watch.

    Python reports calls of its own functions and of built-in ones. It does not report operators,
    NumPy's ufuncs or mpi4py's methods, but each of those is within a call that it does report.
    """

    def hook(frame: FrameType, event: str, builtin: Any) -> None:
        caller = {"call": frame.f_back, "c_call": frame}.get(event)
        if caller is None or only_line not in (None, caller.f_lineno):
            return
        if not caller.f_code.co_filename.startswith(PACKAGE):
            return
        if event == "call":
            module, name = frame.f_globals.get("__name__"), frame.f_code.co_qualname
        else:
            module = builtin.__module__ or type(builtin.__self__).__module__
            name = builtin.__qualname__
        # Finalisers are called by the garbage collector, not by the line that it interrupts.
        if not name.endswith("__del__") and module != "weakref":
            see(Call(_path(caller), name, str(module).split(".")[0] in _FILE_MODULES))

    sys.setprofile(hook)


def _path(frame: FrameType | None) -> tuple[tuple[str, int], ...]:
    lines = []
    while frame is not None:
        if frame.f_code.co_filename.startswith(PACKAGE):
            lines.append((frame.f_code.co_filename.removeprefix(PACKAGE), frame.f_lineno))
        frame = frame.f_back
    return tuple(lines)


def fail_at(target: Call, mark: Path) -> None:
    """Make a call fail the first time it is reached, and leave a file to say that it was."""

    def see(call: Call) -> None:
        if call == target:
            mark.touch()
            raise OSError(errno.EIO, "injected") if call.on_files else MemoryError("injected")

    watch(see, only_line=target.path[0][1])
