"""Make one call fail on one process, call after call, and check that each job ends well.

    python scripts/checks/failures.py [--jobs N] [--minutes M] [--seed 0] [--only WORD]

It uses the mpiexec on PATH, and needs Linux. Each command is first run undisturbed, to list the
calls that the package makes on each process; a call that is reached by two paths counts as two.
Then the command is run once for each call, which raises OSError if it works on files and
MemoryError otherwise. The job must end soon, with one message and the exit code that belongs to
it. Every file must be the old one or a whole new one, and the command must then succeed.

There are too many calls for a short run, so those come first whose failure would pass through
`with` and `try` blocks that no earlier one has passed, and then those on lines not yet tried.
"""

import argparse
import contextlib
import importlib
import io
import math
import os
import pickle
import pkgutil
import random
import re
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# Threads would not survive the forks.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from sweep.calls import Call, fail_at, watch
from sweep.jobs import forked, run_job

import mpiparo
from mpiparo import cli, defaults
from mpiparo.parallel import launch

LONGEST_SECONDS = 30
SHAPE = (6, 5, 4)
MESSAGE = re.compile(r"^mpiparo: (error|unexpected failure)", re.MULTILINE)
EXIT_CODES = {"error": 2, "unexpected failure": 1}


@dataclass(frozen=True)
class Scenario:
    """A command, and an earlier one that leaves the files which it must not damage."""

    name: str
    command: str
    earlier: str


class Trial(NamedTuple):
    scenario: Scenario
    process: int
    call: Call


def scenarios() -> list[Scenario]:
    model = "reconstruct old.h5 -o tensor.npy --force"
    residual = "reconstruct old.h5 -o tensor.h5 --force"
    found = [
        Scenario("reconstruct-model", model, f"{model} --dtype float32"),
        Scenario("reconstruct-residual", f"{residual} --residual data.h5", residual),
    ]
    for layout in defaults.LAYOUTS:
        common = f"data.h5 --starts 2 --max-iter 8 --layout {layout}"
        fit, scan = f"decompose {common} --rank 2 -o result.h5 --force", f"scan {common} --ranks"
        stored = f"{fit} --method paro --checkpoint state.h5 --checkpoint-every 0 --resume"
        if layout == "starts":
            # Processes with their own starts meet by the clock, so the run must outlast a meeting.
            stored += " --tol 0 --max-iter 400"
        paused = f"{stored} --layout slabs --time-limit 0"
        found += [
            Scenario(f"decompose-{layout}", f"{fit} --mask mask.npz", f"{fit} --seed 1"),
            Scenario(f"decompose-{layout}-checkpoint", stored, paused),
            Scenario(f"scan-{layout}", f"{scan} 2", "info data.h5"),
            Scenario(f"scan-{layout}-checkpoint", f"{scan} 1-2 -o s --resume", f"{scan} 1 -o s"),
        ]
    return found


def quietly(command: str) -> int:
    """Run a command on this process alone."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return cli.main(command.split())


def contents() -> dict[Path, bytes]:
    """The working folder's files, but for drafts, which an aborted job may leave."""
    return {path: path.read_bytes() for path in Path().rglob("[!.]*") if path.is_file()}


def lay_out(files: dict[Path, bytes]) -> None:
    for path in Path().iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path, data in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


class Sweep:
    """Runs jobs in the working folder, and keeps its own notes in `scratch`."""

    def __init__(self, scratch: Path, processes: int, chosen: list[Scenario]) -> None:
        self._scratch, self._processes = scratch, processes
        self._before: dict[Scenario, dict[Path, bytes]] = {}
        self._after: dict[Scenario, dict[Path, bytes]] = {}
        quietly(f"generate random --shape {' '.join(map(str, SHAPE))} --rank 2 --snr 20 -o data.h5")
        quietly("decompose data.h5 --rank 2 -o old.h5")
        np.savez_compressed("mask.npz", np.random.default_rng(0).random(SHAPE) < 0.9)
        inputs = contents()
        for scenario in chosen:
            lay_out(inputs)
            if quietly(scenario.earlier) not in (0, 75):
                sys.exit(f"The check failed: `{scenario.earlier}` does not work.")
            self._before[scenario] = contents()

    def trials(self, scenario: Scenario) -> list[Trial]:
        """Run a command undisturbed, and list its calls."""
        calls: dict[Call, None] = {}

        def store(process: int) -> None:
            (self._scratch / f"calls-{process}").write_bytes(pickle.dumps(list(calls)))

        code, log = self._run(scenario, lambda _: watch(calls.setdefault), store)
        if code != 0:
            sys.exit(f"The check failed: `{scenario.command}` does not work.\n{log}")
        self._after[scenario] = contents()
        return [
            Trial(scenario, process, call)
            for process in range(self._processes)
            for call in pickle.loads((self._scratch / f"calls-{process}").read_bytes())
        ]

    def attempt(self, trial: Trial) -> tuple[str, str]:
        """How a job ends if a call fails, in capitals if it ends badly; and the job's output."""
        mark = self._scratch / "reached"
        mark.unlink(missing_ok=True)

        def arm(process: int) -> None:
            if process == trial.process:
                fail_at(trial.call, mark)

        code, log = self._run(trial.scenario, arm)
        messages = MESSAGE.findall(log)
        if code is None:
            return "HUNG", log
        if [EXIT_CODES[message] for message in messages] != [code] * (code != 0):
            return f"EXIT CODE {code} WITH {len(messages)} MESSAGES", log
        if os.waitpid(forked(lambda: not self._is_whole(trial.scenario)), 0)[1]:
            return "FILES DAMAGED", log
        if code == 0:
            # Some calls depend on the clock, and some failures have a fallback.
            return "recovered" if mark.exists() else "not reached", log
        return "aborted" if re.search(r"\(process \d+\)$", log, re.MULTILINE) else "shared", log

    def _run(
        self,
        scenario: Scenario,
        begin: Callable[[int], None],
        end: Callable[[int], None] = lambda _: None,
    ) -> tuple[int | None, str]:
        def work() -> int:
            process = launch.launched_world().Get_rank()
            begin(process)
            code = cli.main(scenario.command.split())
            sys.setprofile(None)
            end(process)
            return code

        lay_out(self._before[scenario])
        return run_job(work, self._processes, self._scratch, LONGEST_SECONDS)

    def _is_whole(self, scenario: Scenario) -> bool:
        before, after, now = self._before[scenario], self._after[scenario], contents()
        for path in now.keys() | before.keys():
            if path not in now:
                return False
            if now[path] in (before.get(path), after.get(path)):
                continue
            # Results and checkpoints hold times, so only tensors can be compared byte for byte.
            readable = path if path.suffix == ".h5" else path.parent
            if path.stem == "tensor" or quietly(f"info {readable}"):
                return False
        return quietly(scenario.command) == 0


def in_order(trials: list[Trial], rng: random.Random) -> list[Trial]:
    """The trials, shuffled, with those first that would show something new."""
    seen: Counter[object] = Counter()

    def repeats(*key: object) -> int:
        seen[key] += 1
        return seen[key] - 1

    def staleness(trial: Trial) -> tuple[bool, int]:
        scenario, process, call = trial
        if repeats(scenario, process, call.handlers()):
            return True, repeats(process, call.path[0])
        return False, repeats(process, call.handlers())

    return sorted(rng.sample(trials, len(trials)), key=staleness)


def coverage(done: list[Trial], trials: list[Trial]) -> str:
    measures: dict[str, Callable[[Trial], object]] = {
        "nests of blocks": lambda t: (t.process, t.call.handlers()),
        "nests by command": lambda t: (t.scenario, t.process, t.call.handlers()),
        "calling lines": lambda t: t.call.path[0],
        "calls": lambda t: t,
    }
    return ", ".join(
        f"{len(set(map(key, done)))} of {len(set(map(key, trials)))} {name}"
        for name, key in measures.items()
    )


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, help="stop after this many (default: all)")
    parser.add_argument("--minutes", type=float, default=math.inf, help="or after this long")
    parser.add_argument("--seed", type=int, default=0, help="default 0")
    parser.add_argument("--processes", type=int, default=2, help="default 2")
    parser.add_argument("--only", default="", help="a word in the command's name or the call")
    text = "seconds that a failed process waits for the others (default 0.1, to save time)"
    parser.add_argument("--patience", type=float, default=0.1, help=text)
    return parser.parse_args()


def main() -> None:
    options, outcomes, done, longest = parse(), Counter[str](), [], 0.0
    launch.PATIENCE_SECONDS = options.patience
    deadline = time.monotonic() + 60 * options.minutes
    for module in pkgutil.walk_packages(mpiparo.__path__, "mpiparo."):
        if "__main__" not in module.name and "plots." not in module.name:
            importlib.import_module(module.name)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "job").mkdir()
        os.chdir(Path(scratch, "job"))
        sweep = Sweep(Path(scratch), options.processes, scenarios())
        trials = [trial for scenario in scenarios() for trial in sweep.trials(scenario)]
        trials = [t for t in trials if options.only in f"{t.scenario.name} {t.call}"]
        for trial in in_order(trials, random.Random(options.seed))[: options.jobs]:
            if (began := time.monotonic()) > deadline:
                break
            outcome, log = sweep.attempt(trial)
            longest = max(longest, time.monotonic() - began)
            outcomes[outcome] += 1
            done += [trial] * (outcome != "not reached")
            if outcome.isupper():
                print(f"{outcome}: {trial.scenario.name}, process {trial.process}, {trial.call}")
                print(log[-2000:], flush=True)
    print(f"{outcomes.total()} jobs, the longest {longest:.1f} s: {dict(outcomes)}")
    print(f"Made to fail: {coverage(done, trials)}.")
    if not done or any(outcome.isupper() for outcome in outcomes):
        sys.exit("The check failed.")


if __name__ == "__main__":
    main()
