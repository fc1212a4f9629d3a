"""Opening a tensor, and distributing it in a layout that fits. Everything here is collective."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Shape, format_shape
from mpiparo.checks import MOST_MODES
from mpiparo.data.dense import Dense
from mpiparo.data.grid import balanced_grid
from mpiparo.data.layouts import Job, Machine, choose, has_copies
from mpiparo.data.loading import load
from mpiparo.data.opening import Input
from mpiparo.data.options import DataOptions, opened, sparse_obstacle
from mpiparo.data.preprocessing import Preprocessing, check_modes, preprocess
from mpiparo.data.selection import Positions
from mpiparo.data.sparse_loading import load_sparse
from mpiparo.data.storage import is_kept_sparse, sparse_layout
from mpiparo.data.tensor import TensorData
from mpiparo.data.weighting import are_only_gaps, read_weights
from mpiparo.errors import DataWarning, InputError, log
from mpiparo.formats.hints import NO_HINTS, Hints
from mpiparo.kernels.packing import unpack
from mpiparo.model import Axis
from mpiparo.parallel import resources
from mpiparo.parallel.launch import launched_on_host
from mpiparo.parallel.nodes import Nodes, find_nodes
from mpiparo.parallel.team import ALONE, Team, check_same_everywhere

_MOST_NAMED = 10
_KEPT_SPARSE = "Only the listed entries are held."


@dataclass(frozen=True, eq=False)
class Distributed:
    """A loaded tensor and its surroundings. In the layout "starts", each process has all of it."""

    tensor: TensorData
    world: Team
    nodes: Nodes
    machine: Machine
    layout: str
    axes: tuple[Axis, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    hints: Hints = NO_HINTS
    excluded: Positions = dataclasses.field(default_factory=dict)
    preprocessing: Preprocessing = dataclasses.field(default_factory=Preprocessing)
    # That of the data as it was read, if it has been changed since.
    raw_checksum: str | None = None

    def checksum(self) -> str:
        return (self.raw_checksum or self.tensor.checksum()) + self.tensor.checksum_of_weights()

    def described(self) -> dict[str, Any]:
        """The keywords that were given for reading and preparing it, for a result's options."""
        steps = {
            "exclude": {str(mode): places for mode, places in self.excluded.items()},
            "center": list(self.preprocessing.offsets),
            "scale": list(self.preprocessing.scales),
            "storage": self.tensor.is_listed and "sparse",
            "dtype": self.tensor.block.dtype.name,
        }
        return self.hints.described() | {name: value for name, value in steps.items() if value}

    def arranged(self, job: Job) -> tuple[TensorData, str, str]:
        """The tensor for a job, its layout, and the reason for that.

        `components` and `slabs` cut the data alike, so the choice between them can wait until now.
        """
        if not isinstance(self.tensor, Dense):
            return self.tensor, self.layout, "each has an equal share of the entries"
        with self.world.together():
            if self.layout == "auto":
                job = dataclasses.replace(job, starts=1)
            layout, reason = choose(job, self.machine, self.layout)
        nodes = self.nodes if layout == "components" else None
        tensor = dataclasses.replace(self.tensor, nodes=nodes)
        is_copied = has_copies(job, layout, tensor.team.size)
        return tensor.with_copy() if is_copied else tensor, layout, reason


@contextlib.contextmanager
def distribute(
    data: DataOptions, world: Team, job_for: Callable[[Shape], Job]
) -> Iterator[Distributed]:
    """Load a tensor, once `job_for` has accepted its shape and the job is known to fit."""
    with world.together():
        data, hints = data.checked(), data.hints
    hints = world.broadcast(hints)
    plain = {
        name: getattr(data, name)
        for name in ("dtype", "layout", "missing_value", "center", "scale", "storage")
    }
    check_same_everywhere(world, plain | {"shared_memory": bool(data.shared_memory)})
    with surroundings(world, data.shared_memory, data.layout) as (nodes, machine):
        found = _read(data, hints, world, nodes, machine, job_for)
        if data.center or data.scale:
            found = _preprocessed(found, data)
        warnings = found.warnings
        if data.samples is None:
            warnings += _empty_slices(found.tensor, found.axes)
        world.warn(warnings, DataWarning)
        yield dataclasses.replace(found, warnings=warnings)


@contextlib.contextmanager
def surroundings(
    world: Team, shared_memory: bool = True, layout: str = "auto"
) -> Iterator[tuple[Nodes, Machine]]:
    """Find the nodes and their memory, and keep BLAS to this process's share of the CPUs."""
    with resources.same_host(world) as host:
        threads, neighbours = resources.thread_share(host), host.size
    with find_nodes(world) as real, resources.limited_threads(threads):
        limit = resources.memory_limit(neighbours)
        portion = real.node.size / max(neighbours, real.node.size)
        room = resources.shared_memory_room() * portion
        if layout == "auto":
            # Other communicators of the launch may be about to make the same choice.
            room *= neighbours / max(neighbours, launched_on_host())
        crowd, memory, room = world.largest(real.node.size, -limit.size * portion, -room)
        machine = Machine(
            nodes=real.count,
            processes_per_node=int(crowd),
            shared_memory=shared_memory,
            memory=-memory,
            memory_source=limit.source,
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
    job_for: Callable[[Shape], Job],
) -> Distributed:
    with opened(data, hints, world, machine) as (tensor, mask, weighting, dropped):
        source, notes = tensor.source, _announce(tensor, mask)
        with world.together():
            check_modes(data.center, data.scale, source.shape)
            job = _job(tensor, data, job_for, weighted=weighting is not None)
            obstacle = sparse_obstacle(data, source, job, mask is not None, weighting is not None)
            room = resources.largest_whole_read(machine.memory)
            sparse = is_kept_sparse(source.listing, source.shape, data.storage, obstacle, room)
            if sparse and source.listing:
                job = dataclasses.replace(job, masked=job.masked or source.listing.absent != "zero")
                layout = sparse_layout(job, source.listing.count, machine, data.layout)
            else:
                layout = choose(job, machine, data.layout)[0]
        if sparse:
            team = ALONE if layout == "starts" else world
            listed = load_sparse(tensor, dropped, data.missing_value, data.dtype, team)
            known = source.axes, (*notes, _KEPT_SPARSE), source.warnings, hints, dropped
            return Distributed(listed, world, nodes, machine, layout, *known)
        if source.listing and data.center and source.listing.absent == "zero":
            notes += ("Centring fills in the zeros, so the data is held dense.",)
        apart = layout == "starts"
        team, layout = (ALONE, "starts") if apart else (world, data.layout)
        grid, weights = balanced_grid(source.shape, team.size), None
        if weighting is not None:
            weights = read_weights(weighting, tensor, grid, grid.box(team.index), data.dtype)
        to_change = bool(data.center or data.scale or data.samples)
        loaded = load(tensor, mask, data.missing_value, data.dtype, grid, team, weights, to_change)
        if weights is not None and not are_only_gaps(weights, tensor):
            loaded = loaded.reweighted(weights)
        found = source.axes, notes, source.warnings, hints, dropped
        return Distributed(loaded, world, nodes, machine, layout, *found)


def _preprocessed(found: Distributed, data: DataOptions) -> Distributed:
    # Means are rounded differently on other process counts, and a checkpoint must not mind.
    raw = f"{found.tensor.checksum()} {data.center} {data.scale}"
    tensor, preprocessing = preprocess(found.tensor, data.center, data.scale)
    notes = found.notes
    if any(np.isnan(offsets).any() for offsets in preprocessing.offsets.values()):
        notes += ("Some fibres have no data to centre by. The model's values there are NaN.",)
    return dataclasses.replace(
        found, tensor=tensor, preprocessing=preprocessing, raw_checksum=raw, notes=notes
    )


def _job(tensor: Input, data: DataOptions, job_for: Callable[[Shape], Job], weighted: bool) -> Job:
    if (order := len(tensor.source.shape)) > MOST_MODES:
        raise InputError(
            f"{tensor.name} has {order} modes, and {MOST_MODES} is the limit. "
            "Drop the modes of size 1."
        )
    job = job_for(tensor.source.shape)
    itemsize = np.dtype(data.dtype).itemsize
    return dataclasses.replace(job, itemsize=itemsize, masked=job.masked or weighted)


def _announce(tensor: Input, mask: Input | None) -> tuple[str, ...]:
    source = tensor.source
    notes = source.notes + tuple(f"Mask: {note}" for note in (mask.source.notes if mask else ()))
    if tensor.team.is_root:
        shape = format_shape(source.shape)
        for line in (f"Reading {tensor.name}: {shape}, {source.dtype}, {source.format}.", *notes):
            log.info("%s", line)
    return notes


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
            f"mode {mode}{f' ({axis.name})' if axis.name else ''} has no data in slice "
            f"{', '.join(named)}{more}, counted from 0. The factor's rows there are not "
            "measured: a fit without --ridge gives them the mean row. Drop those slices, or "
            "distrust their values."
        )
    return tuple(warnings)
