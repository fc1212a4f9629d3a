"""Real MPI jobs that need not import anything, which would take most of their time.

mpiexec starts stand-ins. Each passes its environment and its open files to a fork of this process,
which then does the work. A stand-in ends with its fork's exit code, and a fork dies with its
stand-in.
"""

import contextlib
import ctypes
import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

_STAND_IN = """
import json, os, socket, sys
files = [1, 2, *map(int, os.environ.get("PMI_FD", "").split())]
line = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
line.connect(sys.argv[1])
socket.send_fds(line, [json.dumps(dict(os.environ)).encode()], files)
sys.exit(line.recv(1)[0])
"""


def forked(work: Callable[[], int]) -> int:
    """Start some work in a copy of this process, and return the copy's id."""
    sys.stdout.flush()
    if process := os.fork():
        return process
    try:
        os._exit(work())
    except BaseException:
        traceback.print_exc()
        os._exit(98)


def run_job(
    work: Callable[[], int], processes: int, scratch: Path, seconds: float
) -> tuple[int | None, str]:
    """Run `work` on every process. Returns mpiexec's exit code, None for a hang, and the output."""
    address, log = scratch / "socket", scratch / "log"
    address.unlink(missing_ok=True)
    command = ["mpiexec", "-n", str(processes), sys.executable, "-SI", "-c", _STAND_IN, address]
    forks: dict[socket.socket, int] = {}
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server, log.open("w") as output:
        server.bind(str(address))
        server.listen()
        server.settimeout(seconds)
        launcher = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        try:
            for _ in range(processes):
                line = server.accept()[0]
                forks[line] = _take_over(line, work)
            deadline = time.monotonic() + seconds
            while (forks or launcher.poll() is None) and time.monotonic() < deadline:
                _relay_endings(forks)
            code = None if forks else launcher.poll()
        finally:
            for process in forks.values():
                os.kill(process, signal.SIGKILL)
                os.waitpid(process, 0)
            launcher.terminate()
            launcher.wait()
    return code, log.read_text(errors="replace")


def _take_over(line: socket.socket, work: Callable[[], int]) -> int:
    message, files, _, _ = socket.recv_fds(line, 2**18, 3)

    def run() -> int:
        os.environ.update(json.loads(message))
        sys.stdout, sys.stderr = (os.fdopen(file, "w") for file in files[:2])
        os.dup2(files[1], 2)
        if files[2:]:
            os.environ["PMI_FD"] = str(files[2])
        code = work()
        sys.stdout.flush()
        sys.modules["mpi4py.MPI"].Finalize()
        # MPICH takes leave of its launcher in one of C's exit handlers.
        return ctypes.PyDLL(None).exit(code)

    process = forked(run)
    for file in files:
        os.close(file)
    return process


def _relay_endings(forks: dict[socket.socket, int]) -> None:
    for line in select.select(forks, [], [], 0.005)[0]:
        os.kill(forks[line], signal.SIGKILL)
    for line, process in list(forks.items()):
        ended, status = os.waitpid(process, os.WNOHANG)
        if ended:
            with line, contextlib.suppress(OSError):
                line.send(bytes([os.waitstatus_to_exitcode(status) % 256]))
            del forks[line]
