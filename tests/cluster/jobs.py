"""Submitting the shipped scripts, and watching their jobs."""

import contextlib
import re
import time
from dataclasses import dataclass
from pathlib import Path

from tests.restart.common import run, wait_for

SCRIPTS = Path(__file__).parents[2] / "slurm"
ENDED = "COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"


@dataclass(frozen=True)
class Job:
    name: str
    folder: Path

    def field(self, key):
        return re.search(rf"\b{key}=(\S+)", run("scontrol", "show", "job", self.name).stdout)[1]

    @property
    def log(self):
        path = self.folder / f"slurm-{self.name}.out"
        return path.read_text() if path.exists() else ""

    def state(self):
        """The job's state. A requeued job is spared its two minutes in the queue."""
        state = self.field("JobState")
        if state == "PENDING" and self.field("Reason") == "BeginTime":
            # SLURM refuses to start a job in the second in which its last run ended.
            time.sleep(1.1)
            run("scontrol", "update", f"JobId={self.name}", "StartTime=now")
        return state

    def wait_until_reading(self, times):
        """Return once that many runs have begun; the last one then listens for signals."""
        wait_for(lambda: self.state() in ENDED or self.log.count("Reading ") >= times)
        assert self.state() == "RUNNING", self.log

    def end(self):
        return wait_for(lambda: (state := self.state()) in ENDED and state)

    def process(self, index):
        """The id of one of the job's MPI processes."""
        marks = {f"SLURM_JOB_ID={self.name}", f"SLURM_PROCID={index}", "SLURM_STEP_ID=0"}
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if marks <= set((folder / "environ").read_text(errors="replace").split("\0")):
                    return int(folder.name)
        raise LookupError(f"job {self.name} has no process {index}")

    def element(self, index):
        return Job(f"{self.name}_{index}", self.folder)


def submit(folder, script, *arguments, sbatch=(), **variables):
    command = "sbatch", "--parsable", "--account=test", *sbatch, SCRIPTS / script, *arguments
    answer = run(*command, folder=folder, **variables)
    assert answer.returncode == 0, answer.stderr
    return Job(answer.stdout.strip(), folder)
