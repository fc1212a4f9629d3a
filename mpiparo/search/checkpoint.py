"""The checkpoint file, which no process count or layout leaves a trace in. See docs/formats.md."""

import dataclasses
import itertools
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent, tiles, within
from mpiparo.data.core import Core
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike, check_writable
from mpiparo.formats.hdf5 import (
    check_version,
    open_hdf5,
    open_jointly,
    read_all,
    read_box,
    storable,
)
from mpiparo.formats.readers.detect import marked_hdf5
from mpiparo.formats.readers.request import reading
from mpiparo.formats.tensor_file import Spread, write_hdf5
from mpiparo.parallel.team import Team
from mpiparo.search.records import TRACE_COLUMNS, Finished, Paused, Snapshot
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.paro.past import EXTRA_COLUMNS
from mpiparo.version import VERSION

T = TypeVar("T")
# Version 3 adds a factored residue. Only files that have one say so, so that others stay readable.
FORMAT_VERSION = 3
_MARK, _PAST = "mpiparo_checkpoint", "past_models"
_FINISHED = ("start", "error", "iterations", "reason", "weights", "vectors")
_PIECE = 2**19
# What a run had, if its release did not yet offer the choice.
_IMPLIED = {"step": "paper", "residue": "dense", "loss": "squares", "constraints": {}, "ridge": 0.0}
_IN_WORDS = {
    "checksum": "the data's values, or which of them are missing, or their weights, differ",
    "smooth_axes": "the steps along the axis of a smooth mode differ",
}


def write_checkpoint(
    path: PathLike, snapshot: Snapshot, identity: dict[str, Any], tensor: TensorData, world: Team
) -> None:
    """Store a search, with what it must be resumed on. Collective over `world`.

    Where the processes have different starts, each writes its own residues.
    """
    residues = {p.start: p.residue for p in snapshot.paused if p.residue is not None}
    rows, first = list(residues), 0
    if tensor.team.size < world.size:
        everyone = world.gather(rows)
        rows, first = sum(everyone, []), sum(map(len, everyone[: world.index]))  # noqa: RUF017
        light = [dataclasses.replace(paused, residue=None) for paused in snapshot.paused]
        parts = world.collect(dataclasses.replace(snapshot, paused=light, core=None))
        snapshot = dataclasses.replace(Snapshot.merged(parts or [snapshot]), core=snapshot.core)

    name, shape, own, dtype = "residues", tensor.grid.shape, tensor.box, tensor.block.dtype.name
    if identity.get("residue") == "factored":
        slots = int(
            world.largest(max((table.shape[1] for table in residues.values()), default=0))[0]
        )
        name, shape = _PAST, (slots, identity["rank"], sum(tensor.shape) + EXTRA_COLUMNS)
        own, dtype = _share_of_past(shape, tensor), "float64"
        for start, table in residues.items():
            residues[start] = np.pad(table, [(0, 0), (0, slots - table.shape[1]), (0, 0), (0, 0)])

    def values(box: Box) -> Array:
        return np.stack([residues[start][0][within(box[1:], own)] for start in rows[box[0]]])

    def fill(file: h5py.File) -> None:
        file.attrs.update({_MARK: True, "format_version": FORMAT_VERSION - (name != _PAST)})
        file.attrs.update(package_version=VERSION, identity=json.dumps(identity))
        file.attrs.update(seconds=snapshot.seconds, stages=json.dumps(snapshot.names))
        file["residue_starts"] = np.array(rows, np.int64)
        _write_small_parts(file, snapshot)

    spread = Spread((len(rows), *shape), dtype, (slice(first, first + len(residues)), *own), values)
    write_hdf5(path, world, fill, {name: spread} if rows else {})


def _share_of_past(shape: Shape, tensor: TensorData) -> Box:
    return slice(0, shape[0]), tensor.team.mine(shape[1]), slice(0, shape[2])


def _write_small_parts(file: h5py.File, snapshot: Snapshot) -> None:
    file["trace"] = snapshot.trace
    for name in _FINISHED if snapshot.finished else ():
        column = np.array([getattr(start, name) for start in snapshot.finished])
        file[f"finished/{name}"] = storable(column)
    if snapshot.core is not None:
        file["compression/core"] = snapshot.core.whole.block
        for mode, basis in enumerate(snapshot.core.bases):
            file[f"compression/bases/{mode}"] = basis
    for stage in {paused.stage for paused in snapshot.paused}:
        group = [paused for paused in snapshot.paused if paused.stage == stage]
        file[f"paused/{stage}/trace"] = np.concatenate([paused.trace for paused in group])
        for name in group[0].arrays:
            file[f"paused/{stage}/state/{name}"] = np.concatenate([p.arrays[name] for p in group])


def to_resume(
    path: str,
    read: Callable[[str], T | None],
    kind: str,
    keywords: Mapping[str, Any],
    keep: Iterable[PathLike],
) -> T | None:
    """What a checkpoint of some kind holds, if the keywords `resume` and `force` ask for that.

    This makes sure, before the run, that the file can be written and that nothing is lost.
    """
    check_writable(path, replace=True, keep=keep)
    if not Path(path).exists() or (keywords["force"] and not keywords["resume"]):
        return None
    if not keywords["resume"]:
        raise InputError(
            f"{path} exists already. Add --resume to go on from it, or --force to restart."
        )
    if (stored := read(path)) is None:
        raise InputError(f"{path} is not {kind}. Choose another name.")
    return stored


def read_identity(path: PathLike) -> dict[str, Any] | None:
    """The data and options that a checkpoint belongs to; None if the file is something else."""
    name = os.fsdecode(path)
    with marked_hdf5(name, _MARK) as file:
        if file is None:
            return None
        check_version(name, file.attrs["format_version"], FORMAT_VERSION)
        return json.loads(file.attrs["identity"])


def check_identity(path: PathLike, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run, and name the differences."""
    wanted, stored = json.loads(json.dumps(wanted)), _IMPLIED | stored
    names = [name for name in wanted if name in stored and stored[name] != wanted[name]]
    differences = [
        _IN_WORDS.get(name, f"{name} was {stored[name]} and is now {wanted[name]}")
        for name in names
    ]
    if differences:
        raise InputError(
            f"the checkpoint {path} belongs to another run: {'; '.join(differences)}. "
            "Repeat the original command, or choose another checkpoint file."
        )


def read_small_parts(path: PathLike) -> Snapshot:
    """A stored search, but for its residues."""
    with reading(os.fsdecode(path)), open_hdf5(path) as file:
        names, seconds = json.loads(file.attrs["stages"]), float(file.attrs["seconds"])
        snapshot = Snapshot(trace=_trace(file["trace"]), names=names, seconds=seconds)
        if "finished" in file:
            columns = [read_all(file[f"finished/{name}"]) for name in _FINISHED]
            snapshot.finished = [
                Finished(int(start), float(error), int(count), StopReason(reason), *model)
                for start, error, count, reason, *model in zip(*columns, strict=True)
            ]
        if "compression" in file:
            core = file["compression/core"][()]
            bases = [file[f"compression/bases/{mode}"][()] for mode in range(core.ndim)]
            snapshot.core = Core.of(core, bases)
        for stage, stored in file.get("paused", {}).items():
            arrays = {name: item[()] for name, item in stored["state"].items()}
            traces = np.split(_trace(stored["trace"]), np.cumsum(arrays["iteration"] + 1)[:-1])
            for k, trace in enumerate(traces):
                own = {name: array[k : k + 1].copy() for name, array in arrays.items()}
                snapshot.paused.append(Paused(stage, own, trace, None))
        if (
            file.attrs["format_version"] == 1
            and json.loads(file.attrs["identity"])["method"] == "paro"
        ):
            _keep_paro_of_version_1(snapshot)
        return snapshot


def _trace(stored: h5py.Dataset) -> Array:
    """Version 1 knew only least squares, whose last column repeats the first."""
    return stored[()][:, np.arange(len(TRACE_COLUMNS)) % stored.shape[1]]


def _keep_paro_of_version_1(snapshot: Snapshot) -> None:
    """Version 1 numbered its stages, so no recipe knows them. The method `paro` has not changed."""
    for paused in snapshot.paused:
        if snapshot.names[int(paused.stage)] == "paro":
            paused.stage, paused.arrays = (
                "finish paro",
                paused.best_model().arrays() | paused.arrays,
            )


def read_residues(path: PathLike, starts: Sequence[Paused], tensor: TensorData) -> None:
    """Give these starts this process's blocks. Collective over the tensor's team."""
    team, name = tensor.team, os.fsdecode(path)
    with team.together(), reading(name), open_hdf5(path) as file:
        places = _residue_places(file)
        own = _share_of_past(file[_PAST].shape[1:], tensor) if _PAST in file else tensor.box
        blocks = {
            p.start: np.empty((1, *extent(own))) if _PAST in file else tensor.empty_blocks(1)
            for p in starts
            if p.start in places
        }
    boxes = team.in_step(tiles(own, _PIECE), len(own))
    with reading(name), open_jointly(path, team) as file:
        for start, box in itertools.product(blocks, boxes):
            dataset, row = places[start]
            with team.jointly():
                values = read_box(file[dataset], (slice(row, row + 1), *box))
                if values.size:
                    blocks[start][:, *within(box, own)] = values
    for paused in starts:
        paused.residue = blocks.get(paused.start)


def _residue_places(file: h5py.File) -> dict[int, tuple[str, int]]:
    """The dataset and the row of each start that has a residue."""
    if file.attrs["format_version"] > 1:
        owners = {_PAST if _PAST in file else "residues": file["residue_starts"]}
    else:
        groups = [group for group in file.get("paused", {}).values() if "residue" in group]
        owners = {group["residue"].name: group["state/start"] for group in groups}
    return {int(k): (name, row) for name in owners for row, k in enumerate(owners[name][()])}
