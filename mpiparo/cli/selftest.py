"""Short checks that the processes can work and write together. Everything here is collective."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from mpiparo.arrays import Array, Box
from mpiparo.data.grid import Grid
from mpiparo.data.opening import open_input
from mpiparo.errors import InputError
from mpiparo.formats.files import cannot_write
from mpiparo.formats.tensor_file import write_tensor
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import Team
from mpiparo.results.reconstruction import spread_over


def _expect(world: Team, right: bool, what: str) -> None:
    with world.together():
        if not right:
            raise InputError(f"{what} gave wrong values. Try another MPI library or file system.")


def check_collectives(world: Team) -> None:
    """An Allreduce and a Bcast, each long enough to go in pieces."""
    numbers = np.arange(2.0**20)
    total = world.add(numbers * (world.index + 1))
    _expect(world, np.array_equal(total, numbers * sum(range(world.size + 1))), "Allreduce")
    copy = numbers + world.index
    world.copy_from(0, copy)
    _expect(world, np.array_equal(copy, numbers), "Bcast")


def check_shared_memory(nodes: Nodes) -> None:
    """Every process of a node sees what the others write."""
    (shared,) = shared_array(nodes, (1, nodes.node.size), np.int64)
    shared[nodes.node.index] = nodes.world.index
    nodes.node.barrier()
    _expect(nodes.world, tuple(shared) == nodes.members, "shared memory")


def check_files(world: Team, folder: str) -> None:
    """Write a tensor by blocks of one mode, and read it back by blocks of another."""

    def make_folder() -> Path:
        try:
            return Path(tempfile.mkdtemp(prefix="mpiparo-doctor-", dir=folder))
        except OSError as error:
            raise cannot_write(folder, error) from error

    def entries(box: Box) -> Array:
        return np.ravel_multi_index(np.ogrid[box], shape)

    def compare(box: Box, values: Array) -> None:
        right.append(np.array_equal(values, entries(box)))

    shape, right = (4 * world.size, world.size, 256), [True]
    path = world.on_root(make_folder) / "tensor.h5"
    try:
        write_tensor(path, world, spread_over(world, shape, "float64", entries))
        across = Grid(shape, (1, world.size, 1))
        with open_input(path, world, dataset=None, memory_limit=2**30) as written:
            written.visit(across, compare)
        _expect(world, all(right), "a parallel write and read")
    finally:
        if world.is_root:
            shutil.rmtree(path.parent, ignore_errors=True)
