"""Which processes share memory, and arrays that they hold in common."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from mpiparo.arrays import Array
from mpiparo.parallel.launch import mpi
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


class SharedArray:
    """A flat array of which a node has one copy. Making and closing it are collective."""

    def __init__(self, nodes: Nodes, size: int, dtype: DTypeLike) -> None:
        self._node = nodes.node
        self._window = None
        with nodes.world.together():
            if self._node.comm is None:
                self.array: Array = np.empty(size, dtype)
            else:
                self.array = self._allocate(size, np.dtype(dtype))

    def _allocate(self, size: int, dtype: np.dtype) -> Array:
        # Windows promise little alignment, and vector instructions want a cache line.
        line = 64
        own = size * dtype.itemsize + line if self._node.is_root else 0
        try:
            self._window = mpi().Win.Allocate_shared(own, 1, comm=self._node.comm)
        except mpi().Exception as error:
            raise MemoryError("MPI could not make a shared window") from error
        self._window.Lock_all(mpi().MODE_NOCHECK)
        memory, _ = self._window.Shared_query(0)
        return np.frombuffer(memory, dtype, size, self._node.broadcast(-memory.address % line))

    def synchronize(self) -> None:
        """Wait for the node's processes, and see what they wrote."""
        if self._window is not None:
            self._window.Sync()
            self._node.barrier()
            self._window.Sync()

    def close(self) -> None:
        """Free the memory. No view of the array may be used afterwards."""
        self.array = np.empty(0)
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
            self._window = None
