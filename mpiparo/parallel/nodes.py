"""Which processes share memory, and arrays that they hold in common."""

import contextlib
import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass
from tempfile import NamedTemporaryFile

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array, format_bytes, share
from mpiparo.errors import InputError
from mpiparo.parallel.launch import mpi
from mpiparo.parallel.resources import SHARED_MEMORY
from mpiparo.parallel.team import ALONE, Team, freeing


@dataclass(frozen=True)
class Nodes:
    """The world, as nodes.

    Attributes
    ----------
    node
        The processes that share memory with this one.
    leaders
        On a node's first process, the first processes of all nodes; process 0 leads them.
    members
        The indices in the world of this node's processes.
    """

    world: Team
    node: Team
    leaders: Team
    members: tuple[int, ...]
    count: int

    def add(self, array: Array) -> None:
        """`world.add`, for which only one process of each node uses the network."""
        self.leaders.add(self.node.add(array))
        if self.count > 1:
            self.node.copy_from(0, array)

    def add_shared(self, array: Array) -> None:
        """Replace an array that each node has once by its sum over the nodes."""
        self.node.barrier()
        self.leaders.add(array)
        self.node.barrier()


@contextlib.contextmanager
def find_nodes(world: Team, shared_memory: bool = True) -> Iterator[Nodes]:
    """Group the processes into nodes; without shared memory each is its own. Collective."""
    with contextlib.ExitStack() as stack:
        node = ALONE
        if shared_memory and world.comm is not None:
            comm = world.comm.Split_type(mpi().COMM_TYPE_SHARED, key=world.index)
            stack.enter_context(freeing(comm.Free))
            node = Team(comm)
        peers = stack.enter_context(world.split(node.index))
        count = world.broadcast(peers.size)
        leaders = peers if node.is_root else ALONE
        yield Nodes(world, node, leaders, tuple(node.gather(world.index)), count)


def shared_array(nodes: Nodes, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """An unfilled matrix of which a node has one copy. Collective.

    After `nodes.node.barrier()`, each process sees what the others have written. The memory is a
    mapped file, not an MPI window: so it lasts as long as any view of it, and it can be reserved.
    """
    node, size = nodes.node, shape[0] * shape[1] * np.dtype(dtype).itemsize

    @contextlib.contextmanager
    def step() -> Iterator[None]:
        with nodes.world.together():
            try:
                yield
            except OSError as error:
                raise InputError(
                    f"the components layout cannot have {format_bytes(size)} of shared memory in "
                    f"{SHARED_MEMORY}: {error.strerror}. Use --layout slabs."
                ) from error

    with contextlib.ExitStack() as keeping:
        # The file loses its name before it takes any memory, so a killed job leaves none taken.
        with contextlib.ExitStack() as naming:
            name, folder = "", SHARED_MEMORY if SHARED_MEMORY.is_dir() else None
            with step():
                if node.is_root and node.size > 1:
                    made = naming.enter_context(NamedTemporaryFile(prefix="mpiparo-", dir=folder))
                    made.truncate(size)
                    name = made.name
            name = node.broadcast(name)
            with step():
                if name:
                    # Windows shares a temporary file only with those who open it as one.
                    file = os.open(name, os.O_RDWR | getattr(os, "O_TEMPORARY", 0))
                    keeping.callback(os.close, file)
        with step():
            if not name:
                return np.empty(shape, dtype)
            _reserve(file, shape[0], size // shape[0], node)
            return np.frombuffer(mmap.mmap(file, size), dtype).reshape(shape)


def _reserve(file: int, rows: int, width: int, node: Team) -> None:
    """Take the pages now, since the lack of one later would be a bus error.

    Each process takes its share of every row, which puts those pages in the memory nearest to it.
    """
    mine = share(width, node.size, node.index)
    if hasattr(os, "posix_fallocate") and mine.stop > mine.start:
        for row in range(rows):
            os.posix_fallocate(file, row * width + mine.start, mine.stop - mine.start)
