"""The checkpoint file, which no process count or layout leaves a trace in. See docs/formats.md."""

import itertools
import json
import os
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from mpiparo.arrays import Array, Box, tiles, within
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike
from mpiparo.formats.hdf5 import (
    check_version,
    has_parallel_hdf5,
    open_hdf5,
    read_all,
    read_box,
    storable,
)
from mpiparo.formats.readers.detect import Format, detect
from mpiparo.formats.readers.request import reading
from mpiparo.formats.tensor_file import Spread, write_hdf5
from mpiparo.search.records import Outcome, Paused, Snapshot
from mpiparo.search.stages import Compression, Stage
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.state import State
from mpiparo.tensors.dense import Dense
from mpiparo.version import VERSION

FORMAT_VERSION = 1
_MARK = "mpiparo_checkpoint"
_OUTCOME_FIELDS = ("start", "error", "iterations", "reason", "weights", "vectors")
_PIECE = 2**19


def write_checkpoint(
    path: PathLike,
    snapshot: Snapshot,
    identity: dict[str, Any],
    stages: Sequence[Stage],
    tensor: Dense,
) -> None:
    """Store a search, with what it must be resumed on. Collective over the tensor's team."""
    ordered = sorted(snapshot.paused, key=lambda paused: paused.stage)
    groups = {k: list(group) for k, group in itertools.groupby(ordered, lambda p: p.stage)}
    large = {
        f"paused/{index}/residue": _spread(group, tensor)
        for index, group in groups.items()
        if group[0].residue is not None and not stages[index].compressed
    }

    def fill(file: h5py.File) -> None:
        file.attrs.update({_MARK: True, "format_version": FORMAT_VERSION})
        file.attrs.update(package_version=VERSION, identity=json.dumps(identity))
        file.attrs.update(seconds=snapshot.seconds, stages=json.dumps([s.name for s in stages]))
        _write_finished(file, snapshot)
        for index, group in groups.items():
            _write_paused(file.create_group(f"paused/{index}"), group, stages[index].compressed)

    write_hdf5(path, tensor.team, fill, large)


def _spread(group: list[Paused], tensor: Dense) -> Spread:
    def values(box: Box) -> Array:
        part = within(box[1:], tensor.box)
        return np.stack([p.residue[0][part] for p in group[box[0]] if p.residue is not None])

    box = (slice(0, len(group)), *tensor.box)
    return Spread((len(group), *tensor.shape), tensor.block.dtype.name, box, values)


def _write_finished(file: h5py.File, snapshot: Snapshot) -> None:
    file["trace"] = snapshot.trace
    for name in _OUTCOME_FIELDS if snapshot.outcomes else ():
        column = np.array([getattr(outcome, name) for outcome in snapshot.outcomes])
        file[f"finished/{name}"] = storable(column)
    if snapshot.compression is not None:
        file["compression/core"] = snapshot.compression.core
        for mode, basis in enumerate(snapshot.compression.bases):
            file[f"compression/bases/{mode}"] = basis


def _write_paused(stored: h5py.Group, group: list[Paused], compressed: bool) -> None:
    states = [paused.state.arrays() for paused in group]
    for name in states[0]:
        stored[f"state/{name}"] = np.concatenate([state[name] for state in states])
    stored["trace"] = np.concatenate([paused.trace for paused in group])
    if compressed and (residues := [p.residue for p in group if p.residue is not None]):
        stored["core_residue"] = np.concatenate(residues)


def read_identity(path: PathLike) -> dict[str, Any] | None:
    """The data and options that a checkpoint belongs to; None if the file is something else."""
    name = os.fsdecode(path)
    with reading(name):
        if detect(name) is not Format.HDF5:
            return None
        with open_hdf5(name) as file:
            if _MARK not in file.attrs:
                return None
            check_version(name, file.attrs["format_version"], FORMAT_VERSION)
            return json.loads(file.attrs["identity"])


def check_identity(path: PathLike, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run, and name the differences."""
    wanted = json.loads(json.dumps(wanted))
    names = [name for name in wanted if name in stored and stored[name] != wanted[name]]
    differences = [
        "the data's values, or which of them are missing, differ"
        if name == "checksum"
        else f"{name} was {stored[name]} and is now {wanted[name]}"
        for name in names
    ]
    if differences:
        raise InputError(
            f"the checkpoint {path} belongs to another run: {'; '.join(differences)}. "
            "Repeat the original command, or choose another checkpoint file."
        )


def read_small_parts(path: PathLike) -> Snapshot:
    """A stored search, but for the residues on the full tensor."""
    with reading(os.fsdecode(path)), open_hdf5(path) as file:
        snapshot = Snapshot(trace=file["trace"][()], seconds=float(file.attrs["seconds"]))
        if "finished" in file:
            columns = [read_all(file[f"finished/{name}"]) for name in _OUTCOME_FIELDS]
            snapshot.outcomes = [
                Outcome(int(start), float(error), int(count), StopReason(reason), *model)
                for start, error, count, reason, *model in zip(*columns, strict=True)
            ]
        if "compression" in file:
            core = file["compression/core"][()]
            bases = [file[f"compression/bases/{mode}"][()] for mode in range(core.ndim)]
            snapshot.compression = Compression(core, bases)
        for index, stored in file.get("paused", {}).items():
            snapshot.paused += _read_paused(int(index), stored)
        return snapshot


def _read_paused(stage: int, stored: h5py.Group) -> list[Paused]:
    arrays = {name: item[()] for name, item in stored["state"].items()}
    traces = np.split(stored["trace"][()], np.cumsum(arrays["iteration"] + 1)[:-1])
    return [
        Paused(
            stage,
            State.from_arrays({name: array[k : k + 1].copy() for name, array in arrays.items()}),
            trace,
            stored["core_residue"][k : k + 1] if "core_residue" in stored else None,
        )
        for k, trace in enumerate(traces)
    ]


def read_residues(path: PathLike, snapshot: Snapshot, tensor: Dense) -> None:
    """Give the paused starts this process's blocks. Collective over the tensor's team."""
    team, name = tensor.team, os.fsdecode(path)
    with team.together(), reading(name), open_hdf5(path) as file:
        stages = [index for index, stored in file.get("paused", {}).items() if "residue" in stored]
    boxes = team.in_step(tiles(tensor.box, _PIECE), len(tensor.shape))
    starts = [(k, p) for i in stages for k, p in enumerate(_in_stage(snapshot, int(i)))]
    with team.together():
        for _, paused in starts:
            paused.residue = np.empty((1, *tensor.block.shape), tensor.block.dtype)
    comm = team.comm if has_parallel_hdf5() else None
    with team.together(), reading(name), open_hdf5(path, comm=comm) as file:
        for (k, paused), box in itertools.product(starts, boxes):
            values = read_box(file[f"paused/{paused.stage}/residue"], (slice(k, k + 1), *box))
            if values.size and paused.residue is not None:
                paused.residue[:, *within(box, tensor.box)] = values


def _in_stage(snapshot: Snapshot, stage: int) -> list[Paused]:
    return [paused for paused in snapshot.paused if paused.stage == stage]
