"""Opening a tensor, and distributing it in a layout that fits. Everything here is collective."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.checks import MOST_MODES
from mpiparo.data.companions import check_shape
from mpiparo.data.dense import Dense
from mpiparo.data.frame import Frame
from mpiparo.data.inputs import Inputs, opened
from mpiparo.data.layouts import (
    Estimate,
    Job,
    Machine,
    choose,
    estimate,
    has_copies,
    is_whole_on_nodes,
)
from mpiparo.data.options import DataOptions
from mpiparo.data.preprocessing import check_centring, preprocess
from mpiparo.data.storage import sparse_estimate
from mpiparo.data.storing import in_storage, in_stream
from mpiparo.data.streamed import Streamed
from mpiparo.data.streaming import checked_streaming
from mpiparo.data.tensor import TensorData
from mpiparo.defaults import PREPROCESSING
from mpiparo.errors import DataWarning, InputError, log
from mpiparo.formats.files import paths_in
from mpiparo.formats.hints import Hints
from mpiparo.formats.preview import mode_rows
from mpiparo.kernels.packing import unpack
from mpiparo.model import Axis
from mpiparo.naming import mode_title
from mpiparo.parallel import resources
from mpiparo.parallel.launch import launched_on_host
from mpiparo.parallel.nodes import Nodes, find_nodes
from mpiparo.parallel.team import Team, check_same_everywhere

_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Distributed:
    """A loaded tensor and its surroundings. In the layout "starts", each process has all of it."""

    tensor: TensorData
    world: Team
    nodes: Nodes
    machine: Machine
    layout: str
    frame: Frame
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    hints: Hints
    # For new samples, the model's rows in the modes where they are not simply all of them.
    rows: Mapping[int, Array]
    # That of the data as it was read, if it has been changed since.
    raw_checksum: str | None = None
    # The files of the data, its mask and its weights, as they were given.
    paths: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.frame.axes

    def checksum(self) -> str:
        return (self.raw_checksum or self.tensor.checksum()) + self.tensor.checksum_of_weights()

    def storage(self) -> dict[str, str]:
        """Its name, unless it is dense."""
        if self.tensor.is_streamed:
            return {"storage": "streamed"}
        return {"storage": "sparse"} if self.tensor.is_listed else {}

    def described(self) -> dict[str, Any]:
        """How it was read and preprocessed, for a result's options."""
        found = self.hints.described() | self.frame.described() | self.storage()
        if isinstance(self.tensor, Streamed):
            found["reads"] = self.tensor.stream.reads
        return found | {"dtype": self.tensor.block.dtype.name}

    def preprocessed(self, center: list[int], scale: list[int]) -> "Distributed":
        """Offsets and scales that the frame has are used, and the others are measured."""
        if not (center or scale):
            return self
        # Means are rounded differently on other process counts, and a checkpoint must not mind.
        raw = f"{self.tensor.checksum()} {center} {scale}"
        tensor, steps = preprocess(self.tensor, center, scale, self.frame.preprocessing)
        notes, frame = self.notes, dataclasses.replace(self.frame, preprocessing=steps)
        if any(np.isnan(offsets).any() for offsets in steps.offsets.values()):
            notes += ("Some fibres have no data to centre by. The model's values there are NaN.",)
        return dataclasses.replace(self, tensor=tensor, frame=frame, raw_checksum=raw, notes=notes)

    def arranged(self, job: Job) -> tuple[TensorData, Estimate, str]:
        """The tensor for a job, the cost in its layout, and the reason for that layout.

        `components` and `slabs` cut the data alike, so the choice between them can wait until now.
        """
        tensor, machine = self.tensor, self.machine
        if isinstance(tensor, Streamed):
            with self.world.together():
                checked_streaming(job, machine, tensor.chunk_bytes)
            return tensor, estimate(job, machine, "slabs"), "each reads its own share of the file"
        if not isinstance(tensor, Dense):
            cost = sparse_estimate(job, tensor.grid.shape[0], machine, self.layout)
            return tensor, cost, "each has an equal share of the entries"
        with self.world.together():
            if self.layout == "auto":
                job = dataclasses.replace(job, starts=1)
            layout, reason = choose(job, machine, self.layout)
        cost = estimate(job, machine, layout)
        tensor = dataclasses.replace(tensor, nodes=self.nodes if layout == "components" else None)
        if is_whole_on_nodes(cost, machine):
            tensor = tensor.with_copy_on(self.nodes)
        elif has_copies(job, layout, tensor.team.size):
            tensor = tensor.with_copy()
        return tensor, cost, reason


@contextlib.contextmanager
def distribute(
    data: DataOptions, world: Team, job_for: Callable[[Frame], Job]
) -> Iterator[Distributed]:
    """Load a tensor, once `job_for` has accepted its frame and the job is known to fit."""
    with world.together():
        data, hints = data.checked(), data.hints
    hints = world.broadcast(hints)
    plain = {
        name: getattr(data, name)
        for name in ("dtype", "layout", "missing_value", "center", "scale", "storage", "memory")
    }
    check_same_everywhere(world, plain | {"shared_memory": bool(data.shared_memory)})
    with (
        surroundings(world, data.shared_memory, data.layout, data.memory) as (nodes, machine),
        contextlib.ExitStack() as files,
    ):
        found = _read(data, hints, world, nodes, machine, job_for, files)
        warnings = found.warnings
        if data.samples is None:
            warnings += _empty_slices(found.tensor, found.axes)
            if (missing := 1 - found.tensor.observed_share) > 1e-12 and world.is_root:
                log.info("%.4g%% of the entries are missing.", 100 * missing)
        world.warn(warnings, DataWarning)
        paths = {
            name: paths_in(own) for name, own in ({"data": data.tensor} | data.companions).items()
        }
        paths = world.broadcast({name: own for name, own in paths.items() if own})
        yield dataclasses.replace(found, warnings=warnings, paths=paths)


@contextlib.contextmanager
def surroundings(
    world: Team, shared_memory: bool = True, layout: str = "auto", stated: float | None = None
) -> Iterator[tuple[Nodes, Machine]]:
    """Find the nodes and their memory, and keep BLAS to this process's share of the CPUs."""
    with resources.same_host(world) as host:
        threads, neighbours = resources.thread_share(host), host.size
    with find_nodes(world) as real, resources.limited_threads(threads):
        limit = resources.memory_limit(neighbours, stated)
        portion = real.node.size / max(neighbours, real.node.size)
        room = resources.shared_memory_room() * portion
        if layout == "auto":
            # Other communicators of the launch may be about to make the same choice.
            room *= neighbours / max(neighbours, launched_on_host())
        sizes = limit.size * portion, resources.spare_memory(neighbours) * portion, room
        crowd, memory, unused, room = world.largest(real.node.size, *(-size for size in sizes))
        machine = Machine(
            nodes=real.count,
            processes_per_node=int(crowd),
            shared_memory=shared_memory,
            memory=-memory,
            memory_source=limit.source,
            unused=-unused,
            window_room=-room,
        )
        with contextlib.nullcontext(real) if shared_memory else find_nodes(world, False) as nodes:
            yield nodes, machine


def _read(
    data: DataOptions,
    hints: Hints,
    world: Team,
    nodes: Nodes,
    machine: Machine,
    job_for: Callable[[Frame], Job],
    files: contextlib.ExitStack,
) -> Distributed:
    """`files` keeps those of a stream open."""
    limit = resources.largest_whole_read(machine.memory)
    with opened(data, hints, world, limit) as inputs:
        source, frame, notes = inputs.tensor.source, inputs.frame, _announce(inputs)
        with world.together():
            center, scale = (frame.numbers(f"--{k}", getattr(data, k)) for k in PREPROCESSING)
            check_centring([n for n in center if n not in frame.preprocessing.offsets], frame.shape)
            job = _job(inputs, data, job_for)
            for name, companion in inputs.companions.items():
                check_shape(name, companion, inputs.tensor)
        stored = in_storage(inputs, data, job, nodes, machine)
    if stored is None:
        inputs = files.enter_context(opened(data, hints, world, limit, jointly=False))
        stored = in_stream(inputs, data, job, machine)
    tensor, layout, shared, remarks = stored
    frame, warnings = dataclasses.replace(frame, shared=shared), source.warnings + _doubts(inputs)
    found = Distributed(
        tensor, world, nodes, machine, layout, frame, notes + remarks, warnings, hints, inputs.rows
    )
    return found.preprocessed(center, scale)


def _job(inputs: Inputs, data: DataOptions, job_for: Callable[[Frame], Job]) -> Job:
    if (order := len(inputs.frame.shape)) > MOST_MODES:
        raise InputError(
            f"{inputs.tensor.name} has {order} modes, and {MOST_MODES} is the limit. "
            "Drop the modes of size 1."
        )
    job, itemsize = job_for(inputs.frame), np.dtype(data.dtype).itemsize
    masked = job.masked or "weights" in inputs.companions
    return dataclasses.replace(job, itemsize=itemsize, masked=masked)


def _announce(inputs: Inputs) -> tuple[str, ...]:
    tensor, mask = inputs.tensor, inputs.companions.get("mask")
    source = tensor.source
    notes = source.notes + tuple(f"Mask: {note}" for note in (mask.source.notes if mask else ()))
    if tensor.team.is_root:
        shape = format_shape(source.shape)
        rows = mode_rows(source) | ({"values": tensor.examples} if tensor.examples else {})
        first = f"Reading {tensor.name}: {shape}, {source.dtype}, {source.format}."
        for line in (first, *(f"  {name}  {text}" for name, text in rows.items()), *notes):
            log.info("%s", line)
    return notes


def _doubts(inputs: Inputs) -> tuple[str, ...]:
    weights = inputs.companions.get("weights")
    listing = weights.source.listing if weights else None
    if not listing or listing.absent == "one" or inputs.frame.reading.get("absent") != "zero":
        return ()
    if listing.count >= math.prod(inputs.frame.shape):
        return ()
    return (
        "the entries that the weights do not list have no weight, so those zeros count as missing. "
        "To keep them, give the weights as a vector or a column, with one for each listed entry.",
    )


def _empty_slices(tensor: TensorData, axes: tuple[Axis, ...]) -> tuple[str, ...]:
    warnings = []
    for mode, coverage in enumerate(unpack(tensor.coverage, tensor.shape)):
        empty = np.flatnonzero(coverage == 0)
        if not empty.size:
            continue
        axis = axes[mode] if axes else Axis()
        labels = axis.values
        named = [f"{i}" if labels is None else f"{i} ({labels[i]})" for i in empty[:_MOST_NAMED]]
        more = f" and {empty.size - len(named)} more" if empty.size > len(named) else ""
        warnings.append(
            f"{mode_title(mode, axes)} has no data in slice "
            f"{', '.join(named)}{more}, counted from 0. The factor's rows there are not "
            "measured: a fit without --ridge gives them the mean row. Drop those slices, or "
            "distrust their values."
        )
    return tuple(warnings)
