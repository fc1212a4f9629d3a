"""The command line, with the disk filled by someone else once a checkpoint's draft is laid out."""

import contextlib
import sys
from pathlib import Path

from mpiparo.cli import main
from mpiparo.formats import tensor_file

allocate = tensor_file._allocate


def fill(folder, spare):
    """Take all of a file system but `spare` bytes."""
    with Path(folder, "ballast").open("ab", buffering=0) as file:
        with contextlib.suppress(OSError):
            while True:
                file.write(bytes(2**16))
        file.truncate(file.tell() - spare)


def allocate_then_fill(file, *arguments):
    offset = allocate(file, *arguments)
    file.flush()
    fill(Path(file.filename).parent, 2**17)
    return offset


if __name__ == "__main__":
    tensor_file._allocate = allocate_then_fill
    sys.exit(main())
