"""Take a tensor above 2 GiB through generate, read, checkpoint, resume and reconstruct.

    python scripts/checks/large.py [PLACING ...] [--folder FOLDER] [--shape 650x650x650]

It uses the mpiexec on PATH. At the default shape it needs 7 GiB of disk and 12 GiB of memory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import mpiparo
from mpiparo.arrays import format_bytes

PLACINGS = {
    "components": "--layout components",
    "unshared": "--layout components --no-shared-memory",
    "slabs": "--layout slabs",
}
FIT = "decompose data.h5 --rank 2 --method paro --init svd --tol 0 --max-iter 3"


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"The check failed: {failure}")


def launch(folder: Path, title: str, arguments: str, code: int = 0) -> dict[str, Any]:
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpiparo", *arguments.split(), "--json"]
    began = time.monotonic()
    job = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    require(job.returncode == code, f"{title} gave exit code {job.returncode}:\n{job.stderr}")
    print(f"  {title:12}{time.monotonic() - began:6.1f} s", flush=True)
    return json.JSONDecoder().raw_decode(job.stdout)[0]


def check_files(folder: Path, result: mpiparo.Result) -> None:
    """Compare every entry of the data and the residual with NumPy's, a slice at a time."""
    with h5py.File(folder / "data.h5") as data, h5py.File(folder / "residual.h5") as residual:
        planted = mpiparo.problems.random(result.shape, 2, snr=20)
        (first, second, third), squares = result.factors, np.zeros(2)
        for index, row in enumerate(first):
            entries = data["tensor"][index]
            made = planted.tensor((slice(index, index + 1), slice(None), slice(None)))[0]
            require(np.abs(entries - made).max() < 1e-11, f"slice {index} of the data")
            misfit = entries - (second * row * result.weights) @ third.T
            wrong = np.abs(residual["tensor"][index] - misfit).max()
            require(wrong < 1e-11, f"slice {index} of the residual")
            squares += np.vdot(misfit, misfit), np.vdot(entries, entries)
    error = np.sqrt(squares[0] / squares[1])
    require(abs(error - result.relative_error) < 1e-10, f"the true error is {error}")


def check(folder: Path, placing: str) -> float:
    """Run one placing, and return its relative error."""
    fit, restart = f"{FIT} {placing} --force", "--checkpoint state.h5 --resume -o resumed.h5"
    launch(folder, "undisturbed", f"{fit} -o whole.h5")
    stopped = launch(folder, "checkpoint", f"{fit} {restart} --time-limit 0", code=75)
    require(stopped["iterations"] == 1, "the first leg did not stop after one iteration")
    size = (folder / "state.h5").stat().st_size
    launch(folder, "resume", f"{fit} {restart}")
    (folder / "state.h5").unlink()
    whole, resumed = mpiparo.load(folder / "whole.h5"), mpiparo.load(folder / "resumed.h5")
    pairs = zip((whole.weights, *whole.factors), (resumed.weights, *resumed.factors), strict=True)
    require(all(np.array_equal(*pair) for pair in pairs), "the resumed run differs")
    launch(folder, "reconstruct", "reconstruct resumed.h5 --residual data.h5 -o residual.h5")
    check_files(folder, resumed)
    (folder / "residual.h5").unlink()
    print(f"  checkpoint of {format_bytes(size)}; relative error {resumed.relative_error:.15f}")
    return resumed.relative_error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("placings", nargs="*", help=f"any of {', '.join(PLACINGS)} (default all)")
    parser.add_argument("--folder", default=".", help="where to work (default: here)")
    parser.add_argument("--shape", default="650x650x650", help="of three modes")
    options = parser.parse_args()
    if unknown := set(options.placings) - set(PLACINGS):
        parser.error(f"no such placing: {', '.join(unknown)}")
    errors = []
    with tempfile.TemporaryDirectory(prefix="large-check-", dir=options.folder) as home:
        data = f"generate random --shape {options.shape} --rank 2 --snr 20 -o data.h5"
        launch(Path(home), "generate", data)
        for name in options.placings or PLACINGS:
            print(name, flush=True)
            errors.append(check(Path(home), PLACINGS[name]))
    require(np.ptp(errors) < 1e-9, "the placings disagree")
    print("Resumed bit for bit; every entry of the data and the residual is right.")


if __name__ == "__main__":
    main()
