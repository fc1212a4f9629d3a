"""Whether a change leaves small seeded runs exactly as they were, bit for bit.

    [mpiexec -n 3] python scripts/checks/iterates.py record  FOLDER    # before the change
    [mpiexec -n 3] python scripts/checks/iterates.py compare FOLDER    # after it

A run's record has its errors and stages at every iteration, its model, diagnostics and messages, or
its refusal. Each fit is also stopped early, and `compare` resumes that recorded checkpoint. Both
commands need the same machine, libraries and counts of processes and threads.
"""

import argparse
import dataclasses
import functools
import hashlib
import json
import logging
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array

import mpiparo
from mpiparo import Fixed, Paro, Smooth, Sparse

WORLD = MPI.COMM_WORLD
LAYOUTS = ["components", "slabs", "starts"]
METHODS = [
    *["auto"] * 6,
    "als",
    "gn",
    "paro",
    mpiparo.Als(extrapolate=True),
    mpiparo.GaussNewton(linear_solver="cg"),
    Paro(step="overlap"),
    Paro(rank1="roro"),
]
LOSSES = [*["squares"] * 4, "poisson", "bernoulli", "huber", "huber:0.5", "absolute"]
STORAGES = ["dense", "dense", "gaps", "few", "zeros", "listed", "listed few"]
EXTRAS: list[dict[str, Any]] = [
    *[{}] * 6,
    {"nonneg": True},
    {"nonneg": [1], "starts": 3},
    {"constraints": {1: "unimodal"}},
    {"constraints": {0: "orthogonal"}},
    {"constraints": {1: [Smooth(2), "nonneg"]}},
    {"constraints": {2: Sparse(0.3)}},
    {"constraints": {2: Fixed(np.arange(1.0, 11))}},
    {"ridge": 1e-2},
    {"ridge": 0},
    {"entry_weights": np.linspace(0.2, 3, 10)},
    {"entry_weights": np.arange(10) % 4},
    {"center": [0], "scale": [1]},
    {"exclude": [1, 4]},
    {"dtype": "float32"},
    {"init": "svd"},
    {"init": "epc"},
    {"keep_outliers": True},
    {"starts": 2},
]


def planted(seed: int, shape: tuple[int, ...], rank: int, loss: str, storage: str) -> Any:
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(1, size=(size, rank)) for size in shape]
    exact = np.einsum(*(x for n, f in enumerate(factors) for x in (f, [n, 9])), range(len(shape)))
    data = exact + 0.1 * rng.standard_normal(shape)
    if loss in ("poisson", "bernoulli"):
        data = rng.poisson(exact / 2).clip(0, 1 if loss == "bernoulli" else None).astype(float)
    elif loss != "squares":
        data += 50 * (rng.random(shape) < 0.02)
    kept = rng.random(shape) < (1 if storage == "dense" else 0.09 if "few" in storage else 0.7)
    if storage in ("dense", "gaps", "few"):
        return np.where(kept, data, np.nan)
    return coo_array((data[kept], np.nonzero(kept)), shape=shape)


def case(shape: tuple[int, ...], rank: int, storage: str, seed: int = 0, **options: Any) -> Any:
    data = planted(seed, shape, min(rank, 4), options.get("loss", "squares"), storage)
    if isinstance(data, coo_array):
        options |= {"storage": "sparse", "absent": "zero" if storage == "zeros" else "missing"}
    return data, rank, {"max_iter": 60 if WORLD.size == 1 else 25} | options


def fits(count: int) -> Iterator[tuple[Any, int, dict[str, Any]]]:
    """Tensors that call for a recipe of their own, and then random mixtures of the features."""
    yield mpiparo.problems.matmul(2, 2, 2).tensor(), 7, {"max_iter": 60}
    yield np.zeros((4, 5, 6)), 2, {"loss": "huber", "ridge": 0.1}
    yield 1e-200 * planted(0, (9, 8, 7), 2, "huber", "gaps"), 2, {"loss": "huber", "max_iter": 30}
    yield case((30, 20), 3, "dense")
    yield case((40, 30, 35), 3, "dense")
    yield case((70, 66, 60), 3, "dense", nonneg=True, max_iter=30)
    yield case((70, 66, 60), 2, "dense", loss="poisson", max_iter=6)
    yield case((90, 90, 9), 160, "dense", max_iter=10)
    yield case((90, 90, 9), 160, "dense", method="als", max_iter=4)
    yield case((40, 40, 40), 40, "gaps", method="als", max_iter=5)
    yield case((12, 11, 10), 101, "dense", loss="huber", max_iter=8)
    yield case((7, 6, 5, 4), 3, "gaps")
    for storage, loss in ("zeros", "squares"), ("zeros", "poisson"), ("listed few", "squares"):
        yield case((4200, 6, 5), 2, storage, loss=loss, max_iter=10)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        method, loss, storage, first, second = (
            choices[rng.integers(len(choices))]
            for choices in (METHODS, LOSSES, STORAGES, EXTRAS, EXTRAS)
        )
        placing = {"layout": LAYOUTS[seed % 3], "shared_memory": seed % 4 > 0}
        shape = (25, 21, 10) if "few" in storage else (12, 11, 10)
        yield case(shape, 3, storage, seed, method=method, loss=loss, **first | second | placing)


def studies() -> Iterator[Callable[[], object]]:
    """What comes before and after a fit."""
    comm, pairs = {"comm": WORLD}, [(s, "squares") for s in ("dense", "gaps", "zeros", "listed")]
    pairs += [("zeros", "poisson"), ("gaps", "bernoulli"), ("dense", "huber"), ("few", "squares")]
    for storage, loss in pairs:
        data, rank, options = case((16, 11, 10), 2, storage, loss=loss, max_iter=20, **comm)
        yield functools.partial(mpiparo.scan, data, [1, 2], starts=2, **options)
        yield functools.partial(mpiparo.split_half, data, rank, splits=1, **options)
        for more in {}, {"ridge": 0.01, "nonneg": True}, {"entry_weights": np.arange(1, 11)}:
            weights = {"entry_weights": more.get("entry_weights")}
            fit = functools.partial(mpiparo.decompose, data, rank, **options | more)
            new = planted(1, (4, 11, 10), 2, loss, "gaps")
            yield lambda fit=fit, new=new, weights=weights: fit().project(new, **weights, **comm)
    for storage in "dense", "gaps", "zeros":
        data, model = (
            planted(0, (9, 8, 7), 3, "squares", storage),
            [np.eye(n, 2) for n in (9, 8, 7)],
        )
        yield functools.partial(mpiparo.epc, data, (np.ones(2), model), max_iter=5, **comm)
        yield functools.partial(mpiparo.best_rank1, data, max_iter=20, **comm)
    yield functools.partial(mpiparo.best_rank1, planted(0, (40, 9, 8), 3, "squares", "zeros"))


def plain(value: Any) -> Any:
    """As JSON, with digests for arrays, and without times."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()[:16]
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if key != "seconds"}
    return list(map(plain, value)) if isinstance(value, list | tuple) else repr(value)


def outcome(run: Callable[[], object]) -> Any:
    try:
        return plain(run())
    except mpiparo.InputError as refusal:
        return {"refusal": str(refusal)}


def runs(folder: Path, count: int, recording: bool) -> Iterator[tuple[str, Callable[[], object]]]:
    for number, (data, rank, options) in enumerate(fits(count)):
        fit = functools.partial(mpiparo.decompose, data, rank, **options, comm=WORLD)
        yield f"fit {number}", fit
        stored = folder / f"{WORLD.size}-{number}.h5"
        if recording:
            stop = {"callback": lambda progress: progress.iteration >= 3}
            outcome(functools.partial(fit, checkpoint=stored, force=True, **stop))
        with tempfile.TemporaryDirectory() as scratch:
            copy = WORLD.bcast(WORLD.rank or (stored.exists() and shutil.copy(stored, scratch)))
            if copy:
                yield f"resumed {number}", functools.partial(fit, checkpoint=copy, resume=True)
            WORLD.barrier()
    yield from ((f"study {number}", study) for number, study in enumerate(studies()))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mixtures", type=int, default=240 if WORLD.size == 1 else 60)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", mpiparo.DataWarning)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    recording, path = arguments.action == "record", arguments.folder / f"{WORLD.size}.json"
    found = {n: outcome(run) for n, run in runs(arguments.folder, arguments.mixtures, recording)}
    if WORLD.rank:
        return 0
    if recording:
        path.write_text(json.dumps(found))
    before = json.loads(path.read_text())
    changed = [name for name in found if found[name] != before.get(name)]
    for name in changed:
        old, new = before.get(name, {}), found[name]
        print(name, {k: (old.get(k), new.get(k)) for k in old | new if old.get(k) != new.get(k)})
    refused = sum("refusal" in record for record in found.values())
    print(f"{len(found)} runs, {refused} of them refusals; {len(changed)} differ from the record")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())
