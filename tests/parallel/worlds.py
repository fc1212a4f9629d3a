"""Smaller worlds within a launch, which can pretend to have several nodes under any MPI."""

import time

import mpiparo
from mpiparo.parallel.launch import mpi

# Name: keywords of `decompose`, and pretend nodes.
PLACEMENTS = {
    "one node": ({"layout": "components"}, 1),
    "two nodes": ({"layout": "components"}, 2),
    "no shared memory": ({"layout": "components", "shared_memory": False}, 1),
    "slabs": ({"layout": "slabs"}, 1),
    "starts": ({"layout": "starts"}, 1),
}


def watched(comm, nodes=1, sent=None):
    """A communicator whose offspring deal processes to nodes in turn, and log messages' bytes."""
    MPI, sent = mpi(), [] if sent is None else sent

    class Watched(MPI.Intracomm):
        def Split(self, color=0, key=0):
            return Watched(super().Split(color, key))

        def Split_type(self, split_type, key=0):
            return self.Split(MPI.COMM_WORLD.rank % nodes, key)

        def Allreduce(self, source, array, **keywords):
            sent.append(array.nbytes)
            super().Allreduce(source, array, **keywords)

        def Bcast(self, array, root):
            sent.append(array.nbytes)
            super().Bcast(array, root)

        def Allgatherv(self, source, message):
            sent.append(message[0].nbytes)
            super().Allgatherv(source, message)

    return Watched(comm)


def on_first(count, work):
    """Call `work(comm)` on the first processes. The others sleep, to leave them the CPUs."""
    world = mpi().COMM_WORLD
    assert world.size >= count
    comm = world.Split(world.rank < count, world.rank)
    if world.rank < count:
        work(comm)
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(0.01)
    comm.Free()


def decompose_on(comm, placement, *arguments, sent=None, **keywords):
    placing, nodes = PLACEMENTS[placement]
    result = mpiparo.decompose(*arguments, **keywords, **placing, comm=watched(comm, nodes, sent))
    assert (result.processes, result.layout) == (comm.size, placing["layout"])
    assert len(set(comm.allgather(result.to_array().tobytes()))) == 1
    return result
