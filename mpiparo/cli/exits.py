"""Exit codes, and ending every process alike after a failure."""

import enum
import os
import sys
import time
import traceback

from mpiparo.errors import InputError, is_shared, out_of_memory, printable
from mpiparo.parallel.launch import PATIENCE_SECONDS, all_arrive, launched_index, running_world


class Exit(enum.IntEnum):
    FINISHED = 0
    UNEXPECTED = 1
    BAD_INPUT = 2
    NOT_FOUND = 3
    RESUMABLE = 75
    INTERRUPTED = 130


def fail(error: BaseException) -> int:
    """Report a failure once. If other processes do not know of it, abort the job."""
    code, message = _explained(error)
    if (comm := running_world()) is None:
        if launched_index() == 0:
            print(message, file=sys.stderr, flush=True)
        elif code is Exit.BAD_INPUT:
            # Without MPI nothing else keeps the launcher from killing process 0 before it speaks.
            time.sleep(PATIENCE_SECONDS)
        return code
    # Commands work on a copy of the communicator, so only failed processes meet here.
    if not all_arrive(comm, patient=is_shared(error)):
        print(f"{message} (process {comm.Get_rank()})", file=sys.stderr, flush=True)
        # An abort can overtake the message on its way through the launcher.
        time.sleep(0.2)
        comm.Abort(code)
        # MPICH's abort can return before the launcher has acted on it.
        os._exit(code)
    if comm.Get_rank() == 0:
        print(message, file=sys.stderr, flush=True)
    return comm.bcast(code)


def _explained(error: BaseException) -> tuple[Exit, str]:
    if isinstance(error, MemoryError):
        error = out_of_memory(error)
    if isinstance(error, InputError):
        return Exit.BAD_INPUT, printable(f"mpiparo: error: {error}")
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, "mpiparo: interrupted"
    trace = "".join(traceback.format_exception(error))
    return Exit.UNEXPECTED, f"{trace}mpiparo: unexpected failure. Please report the lines above."
