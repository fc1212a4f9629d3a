"""The runs behind the files in tests/data/format-N. A released folder is never written again.

For a new format version, run `python -m tests.released.stored FOLDER`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

import mpiparo
from mpiparo.cli import main


def planted(shape, gaps=False):
    """Rank 2 plus a little more, in small integers, which every machine computes alike."""
    i, j, k = np.indices(shape)
    tensor = (
        (1.0 + i) * (9 + j % 4) * (1 + k % 3) + 5 * (i % 3) * (1 + j) * (k % 5) + (i * j + k) % 3
    )
    return np.where(gaps & ((i + 2 * j + 3 * k) % 7 == 0), np.nan, tensor)


SMALL = planted((4, 5, 6))
# The data, the rank, the options, and the stage in whose second iteration the run was stopped.
CHECKPOINTS = {
    "paro": (SMALL, 2, {"method": "paro"}, "paro"),
    "epc": (SMALL, 2, {"method": "als", "init": "epc"}, "epc"),
    "gn": (SMALL, 2, {"method": "gn", "dtype": "float32"}, "gn"),
    "core": (planted((20, 21, 22)), 2, {}, "core gn"),
    "nonneg-gaps": (planted((4, 5, 6), gaps=True), 2, {"nonneg": True}, "hals"),
    "starts": (mpiparo.problems.matmul(2, 2, 2).tensor(), 7, {"starts": 3}, "gn"),
}
# Runs whose objective a later release would choose differently. Format 1 had none of them.
THIN = planted((30, 31, 29)) + 3000.0 * ((np.indices((30, 31, 29)) ** 3).prod(axis=0) % 17)
THIN = coo_array(THIN * (np.arange(THIN.size).reshape(THIN.shape) ** 2 % 1009 < 70))
LISTED = {"absent": "missing", "storage": "sparse"}
OBJECTIVES = {"huber": (SMALL, {"loss": "huber"}), "completion": (THIN, LISTED)}
# Format 3 is only that of checkpoints with this residue.
FACTORED = {"method": mpiparo.Paro(residue="factored")}


# It is also that of PARAFAC2's results, which are its checkpoints too.
RAGGED = {name: own[: 5 - k % 3] for k, (name, own) in enumerate(zip("abcü", SMALL, strict=True))}


def stop_in(stage):
    seen = []
    return lambda progress: seen.append(progress.stage) or seen.count(stage) == 2


def write_objectives(folder):
    for name, (tensor, options) in OBJECTIVES.items():
        path = folder / f"checkpoint-{name}.h5"
        mpiparo.decompose(tensor, 2, **options, checkpoint=path, callback=lambda p: p.iteration > 1)
    mpiparo.scan(
        coo_array(SMALL), [1], starts=1, loss="huber", **LISTED, output=folder / "scan-listed"
    )


def write(folder):
    import xarray

    folder.mkdir(exist_ok=True)
    for name, (tensor, rank, options, stage) in CHECKPOINTS.items():
        path = folder / f"checkpoint-{name}.h5"
        mpiparo.decompose(tensor, rank, **options, checkpoint=path, callback=stop_in(stage))
    write_objectives(folder)
    mpiparo.decompose(
        SMALL, 2, **FACTORED, max_iter=5, checkpoint=folder / "checkpoint-factored.h5"
    )
    mpiparo.parafac2(RAGGED, 2, checkpoint=folder / "parafac2.h5", callback=stop_in("als"))
    labels = {"sample": ["a", "b", "ü", "=1"], "time": np.arange(5) / 2}
    labelled = xarray.DataArray(SMALL, labels, ("sample", "time", "channel"))
    mpiparo.decompose(labelled, 2, starts=2, rng=5).save(folder / "result.h5")
    goal = {"loss": "huber", "ridge": 1e-3, "center": [0], "scale": [1], "exclude": "=1"}
    mpiparo.decompose(labelled, 1, **goal).save(folder / "result-prepared.h5")
    with tempfile.TemporaryDirectory() as scratch:
        labelled.to_series()[::2].to_csv(table := f"{scratch}/table.csv")
        main(["convert", table, "--storage", "sparse", "--quiet", "-o", str(folder / "sparse.h5")])
    mpiparo.scan(SMALL, [1], starts=2, output=folder / "scan")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
