"""Kill a process of a running job, again and again, and check that nothing is lost.

    python scripts/checks/kills.py [--kills 50] [--processes 2] [--seed 0]

It uses the mpiexec on PATH, and needs Linux. Kills take turns: at a random moment of the run,
its start included, and while a checkpoint's draft exists. After each, the job must end, and the
same command must resume to the undisturbed result, bit for bit, and no file may be left in the
job's folder, in TMPDIR or in /dev/shm. Run no other MPI job meanwhile, as its files would count.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mpiparo
from mpiparo.formats.files import draft_of

PLACINGS = ["--layout components", "--layout slabs", "--layout components --no-shared-memory"]
FIT = "decompose data.h5 --rank 6 --method paro --tol 0 --max-iter 16 -o result.h5"
RESTART = "--checkpoint state.h5 --checkpoint-every 0 --resume"
PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Job:
    """One command in one folder. `scratch` is its TMPDIR, which also marks its processes."""

    folder: Path
    scratch: Path
    processes: int
    arguments: str

    @property
    def log(self) -> Path:
        return self.folder.parent / "log"

    @contextlib.contextmanager
    def running(self) -> Iterator[subprocess.Popen[bytes]]:
        command = ["mpiexec", "-n", str(self.processes), sys.executable, "-m", "mpiparo"]
        with self.log.open("w") as log:
            launcher = subprocess.Popen(
                command + self.arguments.split(),
                cwd=self.folder,
                env=os.environ | {"TMPDIR": str(self.scratch)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            yield launcher
        finally:
            launcher.kill()
            launcher.wait()
            for worker in self.workers():
                kill(worker)

    def finish(self) -> None:
        with self.running() as launcher:
            code = launcher.wait(PATIENCE_SECONDS)
        require(code == 0, f"exit code {code}:\n{self.log.read_text()}")

    def workers(self) -> list[int]:
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if (process / "cmdline").read_bytes().split(b"\0")[1:3] == [b"-m", b"mpiparo"]:
                    variables = (process / "environ").read_bytes().split(b"\0")
                    if os.fsencode(f"TMPDIR={self.scratch}") in variables:
                        found.append(int(process.name))
        return found

    def take_result(self) -> bytes:
        """The model and its history as bytes. The folder is then as it was before the run."""
        names = sorted(path.name for path in self.folder.iterdir())
        require(names == ["data.h5", "result.h5", "state.h5"], f"the folder holds {names}")
        result = mpiparo.load(self.folder / "result.h5")
        (self.folder / "result.h5").unlink()
        (self.folder / "state.h5").unlink()
        arrays = result.weights, *result.factors, result.history.relative_error
        return np.concatenate(arrays, axis=None).tobytes()


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"The check failed: {failure}")


def kill(process: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.kill(process, signal.SIGKILL)


def disturb(job: Job, delay: float, in_checkpoint: bool, rng: random.Random) -> bool:
    """Kill one process, and wait for the job to end. False if it had finished before."""
    with job.running() as launcher:
        time.sleep(delay)
        while launcher.poll() is None and len(workers := job.workers()) < job.processes:
            time.sleep(0.005)
        while launcher.poll() is None and in_checkpoint and not is_writing(job):
            time.sleep(0.0005)
        if launcher.poll() is not None:
            return False
        kill(rng.choice(workers))
        code = launcher.wait(PATIENCE_SECONDS)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while job.workers():
            require(time.monotonic() < deadline, "processes outlived their launcher")
            time.sleep(0.01)
    return code != 0


def is_writing(job: Job) -> bool:
    try:
        # A draft of one byte is only the test that the folder is writable.
        return draft_of(job.folder / "state.h5").stat().st_size > 1
    except FileNotFoundError:
        return False


def check(job: Job, kills: range, rng: random.Random) -> Counter[str]:
    """Make these kills, and count them by what the job was doing."""
    began = time.monotonic()
    job.finish()
    seconds, expected = time.monotonic() - began, job.take_result()
    counts: Counter[str] = Counter()
    for number in kills:
        before = temporary_files(job)
        while not disturb(job, delay := rng.uniform(0, seconds), number % 2 == 1, rng):
            job.take_result()
            seconds *= 0.9
        phase = "computing" if "Reading" in job.log.read_text() else "starting"
        phase = "in a checkpoint" if is_writing(job) else phase
        job.finish()
        require(job.take_result() == expected, f"another result after kill {number}")
        left = sorted(map(str, temporary_files(job) - before))
        # What MPI makes while it starts is out of mpiparo's reach until it has started.
        require(not left or phase == "starting", f"kill {number} left {left}")
        counts.update({phase: 1, "files left by MPI's start": len(left)})
        print(f"kill {number} from {delay:.2f} s, {phase}: ok", *left, flush=True)
    return counts


def temporary_files(job: Job) -> set[Path]:
    return {
        path for path in (*Path("/dev/shm").iterdir(), *job.scratch.rglob("*")) if path.is_file()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in ("--kills", 50), ("--processes", 2), ("--seed", 0):
        parser.add_argument(name, type=int, default=default, help=f"default {default}")
    options = parser.parse_args()
    rng, counts = random.Random(options.seed), Counter[str]()
    with tempfile.TemporaryDirectory() as home:
        folder, scratch = Path(home, "job"), Path(home, "tmp")
        folder.mkdir()
        scratch.mkdir()
        data = "generate random --shape 60x70x80 --rank 6 --snr 20 -o data.h5"
        Job(folder, scratch, options.processes, data).finish()
        for turn, placing in enumerate(PLACINGS[: options.kills]):
            print(placing, flush=True)
            job = Job(folder, scratch, options.processes, f"{FIT} {RESTART} {placing}")
            counts += check(job, range(turn, options.kills, len(PLACINGS)), rng)
    print(f"{options.kills} kills, and every run resumed bit for bit:", dict(counts))


if __name__ == "__main__":
    main()
