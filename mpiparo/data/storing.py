"""Loading open inputs into the storage that suits them. Collective."""

import dataclasses
import math

from mpiparo.arrays import Array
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
from mpiparo.data.tensor import TensorData
from mpiparo.parallel import resources
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import ALONE


def in_storage(
    inputs: Inputs, data: DataOptions, job: Job, nodes: Nodes, machine: Machine
) -> tuple[TensorData, str, dict[str, Array], tuple[str, ...]]:
    """The tensor, its layout, the shared parts of its mask and weights, and notes."""
    if listed := _listed(inputs, data, job, machine):
        notes = ("Only the listed entries are held.",)
        return *_load_listed(listed.tensor, data, job, machine), listed.shared, notes
    listing = inputs.tensor.source.listing
    is_filled = bool(data.center and listing and listing.absent == "zero")
    why = ("Centring fills in the zeros, so the data is held dense.",) * is_filled
    return *_load_dense(inputs, data, job, nodes, machine), why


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
