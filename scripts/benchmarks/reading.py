"""The seconds that `mpiparo.read` takes on folders of samples, and on a long table.

Each time is the least of three, with the files in the page cache.

    python scripts/benchmarks/reading.py [--samples 200 2000] [--side 100]
"""

import argparse
import tempfile
import timeit
from pathlib import Path

import numpy as np

import mpiparo

EMISSION, EXCITATION = np.arange(300, 500, 5), np.arange(240, 440, 10)


def write_samples(folder: Path, count: int) -> None:
    """Every tenth sample lacks a row, so that the samples have to be aligned."""
    rng, header = np.random.default_rng(0), ",".join(["em", *map(str, EXCITATION)])
    folder.mkdir()
    for index in range(count):
        rows = np.column_stack([EMISSION, rng.random((len(EMISSION), len(EXCITATION)))])
        kept = rows[1:] if index % 10 == 0 else rows
        np.savetxt(folder / f"s{index}.csv", kept, "%.6g", ",", header=header, comments="")


def write_table(path: Path, side: int) -> None:
    places = np.indices((side,) * 3).reshape(3, -1)
    rows = np.column_stack([*places, np.random.default_rng(0).random(side**3)])
    np.savetxt(path, rows, "%.9g", ",", header="i,j,k,signal", comments="")


def report(what: str, path: Path) -> None:
    seconds = min(timeit.repeat(lambda: mpiparo.read(path), number=1, repeat=3))
    print(f"{what}: {seconds:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--side", type=int, default=100)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for count in arguments.samples:
            write_samples(folder := Path(scratch, str(count)), count)
            report(f"{count} samples of {len(EMISSION)}x{len(EXCITATION)}", folder)
        write_table(table := Path(scratch, "table.csv"), arguments.side)
        report(f"a long table of {arguments.side**3} rows", table)


if __name__ == "__main__":
    main()
