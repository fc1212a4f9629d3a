"""Writing files so that a crash leaves the old one or the new one."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import h5py

from mpiparo.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def paths_in(data: object) -> list[str]:
    """The paths that an input consists of: itself, or the items of a list or a dict."""
    items = list(data.values()) if isinstance(data, dict) else data
    items = items if isinstance(items, list | tuple) else [items]
    return [os.fsdecode(item) for item in items if isinstance(item, str | os.PathLike)]


def is_own_output(path: PathLike) -> bool:
    """Whether a file is a result, a checkpoint or the table of a scan."""
    with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return "format_version" in file.attrs and "package_version" in file.attrs
    return Path(path).name == "scan.json"


def draft_of(path: PathLike) -> Path:
    """Where a file is written before it takes its name.

    The name is fixed, so the next attempt reuses what a killed process left behind. It has no
    colon, which ROMIO would misread.
    """
    target = Path(path).resolve()
    return target.with_name(f".{target.name.replace(':', '%3A')}.partial")


def cannot_write(path: PathLike, error: Exception) -> InputError:
    """The message for a failed write."""
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else str(error).splitlines()[0]
    return InputError(
        f"cannot write {path}: {cause}. Free some space, or choose a path in a writable folder."
    )


def publish(path: PathLike) -> None:
    """Flush the draft to disk, then give it the file's name."""
    draft = draft_of(path)
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(Path(path).resolve())


def discard_draft(path: PathLike) -> None:
    """Remove the draft, if there is one."""
    with contextlib.suppress(OSError):
        draft_of(path).unlink()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write, which replaces `path` if all goes well and is removed if not."""
    try:
        yield draft_of(path)
        publish(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        discard_draft(path)


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths lead to one file, which need not exist yet."""
    try:
        return Path(first).samefile(second)
    except OSError:
        return Path(first).resolve() == Path(second).resolve()


def check_writable(path: PathLike, *, replace: bool, keep: Iterable[PathLike] = ()) -> None:
    """Refuse now an output that would fail later, or that would destroy a file in `keep`."""
    target = Path(path)
    for other in keep:
        if same_file(target, other):
            alias = "" if str(path) == str(other) else f", under the name {other},"
            raise InputError(
                f"{path} is{alias} an input or another output of this run, and would be lost if "
                "it were written. Give each output a name of its own."
            )
        if same_file(target.parent, other) and target.is_file() and not is_own_output(target):
            raise InputError(
                f"{path} is among the input's files, and would be lost if it were written. "
                f"Choose a name outside {other}."
            )
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Give the name of a file.")
        if target.exists() and not replace:
            raise InputError(f"{path} exists already. Choose another name, or add --force.")
        draft_of(path).write_bytes(b"\0")
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        discard_draft(path)
