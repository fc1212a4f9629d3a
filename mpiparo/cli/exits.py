"""Exit codes, and ending every process alike after a failure."""

import enum
import sys
import time
import traceback
from typing import Any

from mpiparo.errors import InputError, is_shared, out_of_memory, printable
from mpiparo.parallel.launch import launched_index

_PATIENCE_SECONDS = 3.0


class Exit(enum.IntEnum):
    FINISHED = 0
    UNEXPECTED = 1
    BAD_INPUT = 2
    RESUMABLE = 75
    INTERRUPTED = 130


def fail(error: BaseException, comm: Any) -> int:
    """Report a failure once. If other processes do not know of it, abort the job."""
    code, message = _explained(error)
    if comm is None:
        if launched_index() == 0:
            print(message, file=sys.stderr, flush=True)
        elif code is Exit.BAD_INPUT:
            # Without MPI nothing else keeps the launcher from killing process 0 before it speaks.
            time.sleep(_PATIENCE_SECONDS)
        return code
    if not _all_arrive(comm, float("inf") if is_shared(error) else _PATIENCE_SECONDS):
        print(f"{message} (process {comm.Get_rank()})", file=sys.stderr, flush=True)
        # An abort can overtake the message on its way through the launcher.
        time.sleep(0.2)
        comm.Abort(code)
    if comm.Get_rank() == 0:
        print(message, file=sys.stderr, flush=True)
    return comm.bcast(code)


def _all_arrive(comm: Any, patience: float) -> bool:
    """Commands work on a copy of the communicator, so only failed processes meet here."""
    # Where several but not all have failed, the first gives up first, and speaks alone.
    deadline = time.monotonic() + patience * (1 + comm.Get_rank() / comm.Get_size())
    request = comm.Ibarrier()
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _explained(error: BaseException) -> tuple[Exit, str]:
    if isinstance(error, MemoryError):
        error = out_of_memory(error)
    if isinstance(error, InputError):
        return Exit.BAD_INPUT, printable(f"mpiparo: error: {error}")
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, "mpiparo: interrupted"
    trace = "".join(traceback.format_exception(error))
    return Exit.UNEXPECTED, f"{trace}mpiparo: unexpected failure. Please report the lines above."
