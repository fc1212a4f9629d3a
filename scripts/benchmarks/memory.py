"""The peak memory of whole commands, and the bytes of an iteration, beside what `plan` predicts.

Memory is the largest sum of PSS over a job's processes, sampled every 10 ms, less that of as many
idle interpreters that have imported the package and started MPI. It includes reading and writing.
Linux only.

    python scripts/benchmarks/memory.py [--size 300] [--ranks 16 500] [--processes 1 2 4]
"""

import argparse
import contextlib
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

MPIPARO = [sys.executable, "-m", "mpiparo"]
IDLE = "import time, mpiparo.cli.fit, mpiparo.api.decompose, mpiparo.parallel.launch as launch;"
IDLE += "launch.launched_world(); time.sleep(2)"


def family(pid: int) -> list[int]:
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        children += map(int, path.read_text().split())
    return [pid, *itertools.chain.from_iterable(map(family, children))]


def pss(pid: int) -> int:
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("Pss:"))


def peak_of(processes: int, command: list[str]) -> tuple[int, str]:
    """The peak in bytes, and the standard output."""
    peak, launch = 0, ["mpiexec", "-n", str(processes), *command]
    with tempfile.TemporaryFile("w+") as output, subprocess.Popen(launch, stdout=output) as job:
        while job.poll() is None:
            # A process may end between two reads.
            with contextlib.suppress(OSError):
                peak = max(peak, sum(map(pss, family(job.pid))))
            time.sleep(0.01)
        if job.returncode:
            sys.exit(f"{' '.join(launch)} failed")
        output.seek(0)
        return peak, output.read()


def counted_bytes(data: str, rank: int, layout: str, shared_memory: bool) -> None:
    """Under mpiexec: print the bytes that process 0 passes to collectives in one iteration."""
    import numpy as np
    from mpi4py import MPI

    import mpiparo

    total, marks = [0], []

    class Counting(MPI.Intracomm):
        def Split(self, color: int, key: int) -> Any:
            return Counting(super().Split(color, key))

        def Allreduce(self, send: Any, receive: Any, **more: Any) -> None:
            total[0] += receive.nbytes
            super().Allreduce(send, receive, **more)

        def Bcast(self, buffer: Any, root: int = 0) -> None:
            total[0] += buffer.nbytes
            super().Bcast(buffer, root)

        def Allgatherv(self, send: Any, receive: Any) -> None:
            total[0] += receive[0].nbytes
            super().Allgatherv(send, receive)

    options = {"layout": layout, "shared_memory": shared_memory, "comm": Counting(MPI.COMM_WORLD)}
    mpiparo.decompose(
        data, rank, method="paro", max_iter=2, callback=lambda _: marks.append(total[0]), **options
    )
    if MPI.COMM_WORLD.rank == 0:
        print(np.diff(marks)[0])


def measure(data: Path, size: int, rank: int, processes: int, layout: str, extra: list[str]) -> str:
    sharing = ["--no-shared-memory"] if layout == "unshared" else []
    layout = "components" if sharing else layout
    job = ["--rank", str(rank), "--method", "paro", *sharing, *extra, "--json", "--quiet"]
    fit = ["decompose", str(data), *job, "--layout", layout, "--max-iter", "3", "--force"]
    files = ["-o", f"{data}.result.h5", "--checkpoint", f"{data}.checkpoint.h5"]
    peak, _ = peak_of(processes, [*MPIPARO, *fit, *files])
    peak -= peak_of(processes, [sys.executable, "-c", IDLE])[0]
    plan = ["plan", "--shape", *[str(size)] * 3, "--processes-per-node", str(processes), *job]
    planned = json.loads(subprocess.check_output([*MPIPARO, *plan]))["layouts"][layout]
    count = [sys.executable, __file__, "--count", str(data), str(rank), layout, *sharing]
    counted = int(peak_of(processes, count)[1]) if processes > 1 else 0
    cells = [peak / (8 * size**3), planned["memory_per_node"] / (8 * size**3)]
    traffic = [counted / 1e6, planned["bytes_per_iteration"] / 1e6]
    return " | ".join([*(f"{cell:.2f}" for cell in cells), *(f"{mb:.3g}" for mb in traffic)])


def main() -> None:
    if sys.argv[1:2] == ["--count"]:
        counted_bytes(sys.argv[2], int(sys.argv[3]), sys.argv[4], len(sys.argv) == 5)
        return
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--size", type=int, default=300)
    parser.add_argument("--ranks", type=int, nargs="+", default=[16, 500])
    parser.add_argument("--processes", type=int, nargs="+", default=[1, 2, 4])
    text = "components, slabs, or unshared for components with --no-shared-memory"
    parser.add_argument("--layouts", nargs="+", default=["components", "slabs"], help=text)
    arguments, extra = parser.parse_known_args()
    print("| R | Processes | Layout | Peak / ∏Iₙ | planned | MB an iteration | planned |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        data, shape = Path(folder, "data.h5"), [str(arguments.size)] * 3
        generate = ["generate", "random", "--shape", *shape, "--rank", "8", "--snr", "20"]
        subprocess.run([*MPIPARO, *generate, "-o", str(data), "--quiet"], check=True)
        for job in itertools.product(arguments.ranks, arguments.processes, arguments.layouts):
            if job[1] > 1 or job[2] == arguments.layouts[0]:
                figures = measure(data, arguments.size, *job, extra)
                print(f"| {' | '.join(map(str, job))} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
