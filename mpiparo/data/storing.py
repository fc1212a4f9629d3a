"""Loading open inputs into the storage that suits them. Collective."""

import dataclasses
import math
from typing import TypeAlias

from mpiparo.arrays import Array, format_bytes, format_shape
from mpiparo.data.companions import are_only_gaps, read_block, shared_part
from mpiparo.data.grid import Grid, balanced_grid
from mpiparo.data.inputs import Inputs
from mpiparo.data.joining import Joined, joined
from mpiparo.data.layouts import Job, Machine, choose, estimate, is_whole_on_nodes
from mpiparo.data.loading import load
from mpiparo.data.opening import Input
from mpiparo.data.options import DataOptions
from mpiparo.data.sparse_loading import load_sparse
from mpiparo.data.storage import is_kept_sparse, most_listed, sparse_layout
from mpiparo.data.stream import Stream
from mpiparo.data.streamed import Streamed
from mpiparo.data.streaming import checked_streaming, streaming
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError, log
from mpiparo.parallel import resources
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import ALONE

# The tensor, its layout, the shared parts of its mask and weights, and notes.
Stored: TypeAlias = tuple[TensorData, str, dict[str, Array], tuple[str, ...]]


def in_storage(
    inputs: Inputs, data: DataOptions, job: Job, nodes: Nodes, machine: Machine
) -> Stored | None:
    """None if the data is to be streamed."""
    if listed := _listed(inputs, data, job, machine):
        notes = ("Only the listed entries are held.",)
        return *_load_listed(listed.tensor, data, job, machine), listed.shared, notes
    if _is_streamed(inputs, data, job, machine):
        return None
    listing = inputs.tensor.source.listing
    is_filled = bool(data.center and listing and listing.absent == "zero")
    why = ("Centring fills in the zeros, so the data is held dense.",) * is_filled
    found = _load_dense(inputs, data, job, nodes, machine)
    # Gaps show only now, and the work on them needs more room.
    if found[0].has_gaps and _is_streamed(inputs, data, job.with_gaps(), machine):
        return None
    return *found, why


def _is_streamed(inputs: Inputs, data: DataOptions, job: Job, machine: Machine) -> bool:
    obstacle, need = job.obstacles.get("streamed"), estimate(job, machine, "slabs").memory_per_node
    whole = [inputs.tensor] * (not inputs.tensor.in_parts)
    whole += [own for own in inputs.companions.values() if not own.local]
    is_needed = data.storage == "auto" and not obstacle and need > machine.spare_memory
    with inputs.tensor.team.together():
        if data.storage == "streamed" and obstacle:
            raise InputError(
                f"{obstacle} does not support --storage streamed. Leave one of the two out."
            )
        if whole and data.storage == "streamed":
            raise InputError(f"{whole[0].name} cannot be streamed. {_way_to_convert(whole[0])}")
        if whole and is_needed and need > machine.memory and streaming(job, machine).fits:
            raise InputError(
                f"a {format_shape(job.shape)} tensor at rank {job.rank} needs {format_bytes(need)} "
                f"of memory per node, but {machine.memory_source} is "
                f"{format_bytes(machine.memory)}, and {whole[0].name} cannot be streamed. "
                f"{_way_to_convert(whole[0])}"
            )
    return data.storage == "streamed" or (is_needed and not whole and streaming(job, machine).fits)


def _way_to_convert(given: Input) -> str:
    if given.source.listing:
        return "It lists its entries: use --storage sparse, or `mpiparo convert --storage dense`."
    return (
        "Save it as HDF5 or .npy, which every process can read in parts, for instance with "
        "`mpiparo convert INPUT -o data.h5`."
    )


def in_stream(inputs: Inputs, data: DataOptions, job: Job, machine: Machine) -> Stored:
    """For inputs that stay open."""
    world, shape, chunk_bytes = (
        inputs.tensor.team,
        inputs.frame.shape,
        inputs.tensor.source.chunk_bytes,
    )
    with world.together():
        cost = checked_streaming(job, machine, chunk_bytes)
    note = "The data is streamed: it is read in parts, as often as is needed."
    if world.is_root:
        limit = f" It does not fit in {format_bytes(machine.memory)} ({machine.memory_source})."
        log.info("%s", note + limit * (data.storage == "auto"))
    shared, grid = {}, balanced_grid(shape, 1)
    for name, own in inputs.companions.items():
        if own.source.shape != shape and 16 * math.prod(own.source.shape) <= cost.room:
            block = read_block(name, own, grid, grid.box(0), data.dtype)
            if (part := shared_part(block, shape, grid.box(0), ALONE)) is not None:
                shared[name] = part
    stream = Stream(inputs, data.missing_value, data.dtype, cost.piece)
    return Streamed.of(stream, cost, chunk_bytes), "slabs", shared, (note,)


def _listed(inputs: Inputs, data: DataOptions, job: Job, machine: Machine) -> Joined | None:
    """The entries with their weights, if they are to be held as a list."""
    source, room = inputs.tensor.source, resources.largest_whole_read(machine.memory)

    def is_sparse(obstacle: str | None) -> bool:
        with inputs.tensor.team.together():
            return is_kept_sparse(source.listing, source.shape, data.storage, obstacle, room)

    listing = source.listing
    if (
        "mask" in inputs.companions
        or data.missing_value is not None
        or (listing and listing.has_gaps)
    ):
        job = job.with_gaps()
    if not is_sparse(job.obstacles.get(listing.absent) if listing else None):
        return None
    if not inputs.companions:
        return Joined(inputs.tensor, {})
    most = most_listed(source.shape, data.storage, room)
    found = joined(inputs.tensor, inputs.companions, data.dtype, room, most)
    if isinstance(found, Joined):
        return found
    flag = "--mask" if found == "mask" else "--entry-weights"
    # This refuses the data, unless it may be dense.
    is_sparse(f"{flag}, with values for so many unlisted entries,")
    return None


def _load_listed(
    listed: Input, data: DataOptions, job: Job, machine: Machine
) -> tuple[TensorData, str]:
    world, listing = listed.team, listed.source.listing
    assert listing is not None
    has_gaps = listing.has_gaps or listing.absent != "zero" or data.missing_value is not None
    with world.together():
        job = dataclasses.replace(job, masked=job.masked or has_gaps)
        layout = sparse_layout(job, listing.count, machine, data.layout)
    team = ALONE if layout == "starts" else world
    return load_sparse(listed, data.missing_value, data.dtype, team, _is_changed(data)), layout


def _load_dense(
    inputs: Inputs, data: DataOptions, job: Job, nodes: Nodes, machine: Machine
) -> tuple[TensorData, str, dict[str, Array]]:
    world, shape = inputs.tensor.team, inputs.frame.shape
    with world.together():
        cost = estimate(job, machine, choose(job, machine, data.layout)[0])
    team, layout = (ALONE, "starts") if cost.layout == "starts" else (world, data.layout)
    grid, room = balanced_grid(shape, team.size), None
    if is_whole_on_nodes(cost, machine):
        # Cut along the first mode, blocks are contiguous within the node's copy.
        grid = Grid(shape, (team.size, *(1,) * (len(shape) - 1)))
        room = shared_array(nodes, (1, math.prod(shape)), data.dtype).reshape(shape)
    box = grid.box(team.index)
    blocks = {k: read_block(k, own, grid, box, data.dtype) for k, own in inputs.companions.items()}
    reading = data.missing_value, data.dtype, grid, team
    tensor = load(inputs.tensor, *reading, blocks.values(), _is_changed(data), room)
    if "weights" in blocks and not are_only_gaps(blocks["weights"], world):
        tensor = tensor.reweighted(blocks["weights"])
    parts = {name: shared_part(block, shape, box, team) for name, block in blocks.items()}
    return tensor, layout, {name: part for name, part in parts.items() if part is not None}


def _is_changed(data: DataOptions) -> bool:
    return bool(data.center or data.scale)
