"""Whether listed entries are kept as a list, and what that costs. Pure arithmetic."""

import dataclasses
import math

from mpiparo.arrays import Shape, format_bytes, format_shape
from mpiparo.data.layouts import Estimate, Job, Machine, past_bytes
from mpiparo.errors import InputError
from mpiparo.formats.source import Listing

# A sweep costs about as much for a listed entry as for ten cells of a dense tensor.
DENSEST = 0.1
_FEWEST_CELLS = 2**20
# For each index of an entry, while lists are joined.
_BYTES_TO_LIST = 64
# Sparse products reach about this share of a dense one's speed.
_SPARSE_SPEED = 0.1


def is_kept_sparse(
    listing: Listing | None, shape: Shape, wish: str, obstacle: str | None, room: int
) -> bool:
    """`obstacle` names what needs dense storage, which must fit in `room` bytes."""
    if listing is None and wish == "sparse":
        raise InputError("--storage sparse is for inputs that list their entries. Leave it out.")
    if listing is None or wish in ("dense", "streamed"):
        return False
    cells = math.prod(shape)
    fits = 8 * cells <= room
    if obstacle and wish == "sparse":
        raise InputError(f"{obstacle} does not support --storage sparse. Leave one of the two out.")
    if obstacle and not fits:
        raise InputError(
            f"{obstacle} does not support sparse data, and a dense {format_shape(shape)} tensor "
            f"would take {format_bytes(min(8 * cells, 2**1000))}. Leave it out, or cut the "
            "data down."
        )
    thin = cells > _FEWEST_CELLS and listing.count < DENSEST * cells
    return not obstacle and (wish == "sparse" or thin or not fits)


def most_listed(shape: Shape, wish: str, room: int) -> float:
    """How many of its zeros a list may come to hold, before it had better be dense or refused."""
    cells, limit = math.prod(shape), room / (_BYTES_TO_LIST * len(shape))
    return limit if wish == "sparse" or 8 * cells > room else min(limit, DENSEST * cells)


def sparse_estimate(job: Job, entries: int, machine: Machine, layout: str) -> Estimate:
    """The cost of a job on a list of entries, which every layout but `starts` cuts alike.

    The bytes are an upper bound, reached where every process needs every row.
    """
    team, order = 1 if layout == "starts" else machine.processes, len(job.shape)
    own, indices = entries / team, sum(job.shape)
    # Under gaps or a loss, each mode has its own order of the entries, and each index a matrix.
    each = 2 * job.itemsize + 12 * order + job.masked * (16 + (4 * order + 1) * order)
    squares = job.masked * 4 * job.rank**2 * max(job.shape) / team
    memory = machine.processes_per_node * (
        own * each + 8 * (job.rank * indices * (4 + 8 / team) + squares)
    )
    form = job.form if job.form != "auto" else "dense" if job.masked else "factored"
    past = past_bytes(dataclasses.replace(job, form=form), (entries,))
    memory += machine.processes_per_node * past / team
    why = (
        "gaps, weights and losses need it" if job.masked else "a dense one would fill in the zeros"
    )
    width = job.rank * (2 + job.masked * job.rank)
    sent = 8 * width * min(indices, order * own) * (team > 1)
    messages = sent * machine.processes_per_node / (machine.bandwidth * 1e9)
    work = own * job.rank * (4 + job.masked * order * (order + job.rank / 4))
    return Estimate(
        layout=layout,
        memory_per_node=memory,
        bytes_per_iteration=sent,
        seconds_per_iteration=work / (_SPARSE_SPEED * machine.gflops * 1e9) + messages,
        message_seconds=messages,
        repeated_seconds=0.0,
        fits=memory <= machine.memory,
        residue=form if job.residue else None,
        residue_reason=(why if job.form == "auto" else "as asked") if job.residue else None,
    )


def sparse_layout(job: Job, entries: int, machine: Machine, wish: str) -> str:
    """The layout to use. Refuses a job that would not fit."""
    layout = "starts" if wish == "starts" else "slabs"
    if not (cost := sparse_estimate(job, entries, machine, layout)).fits:
        raise InputError(
            f"{entries} entries of a {format_shape(job.shape)} tensor at rank {job.rank} need "
            f"{format_bytes(cost.memory_per_node)} of memory per node, but {machine.memory_source} "
            f"is {format_bytes(machine.memory)}. Use a lower rank or more nodes, or number the "
            "indices without gaps; see `mpiparo plan`."
        )
    return layout
