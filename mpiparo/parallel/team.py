"""A group of processes that act together, and fail together. One process needs no MPI."""

import contextlib
import contextvars
import itertools
import math
import pickle
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from mpiparo.arrays import Array, Box, share
from mpiparo.errors import InputError, is_shared, mark_shared, out_of_memory
from mpiparo.parallel.launch import all_arrive, mpi, without_size_limit

T = TypeVar("T")

# Far below 2³¹, and small enough that MPI's own buffers do not count beside a tensor.
PIECE_BYTES = 2**22

_INNER = ("mpiparo.", "contextlib")
# How many blocks of local work enclose the running code.
_DEPTH = contextvars.ContextVar("depth", default=0)


def _pieces(array: Array) -> Iterator[Array]:
    if not array.flags.c_contiguous:
        raise ValueError("a message must be contiguous, or it would arrive in a copy")
    flat, step = array.reshape(-1), PIECE_BYTES // array.itemsize
    return (flat[start : start + step] for start in range(0, flat.size, step))


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _level_of_caller() -> int:
    """The `stacklevel` at which a warning names the line that called the package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER):
        frame, level = frame.f_back, level + 1
    return level


class Team:
    """The processes of a communicator. Every method is collective; arrays must be C-contiguous."""

    def __init__(self, comm: Any = None, *, solitary: bool = False) -> None:
        self.size: int = 1 if comm is None else comm.Get_size()
        self.index: int = 0 if comm is None else comm.Get_rank()
        self._comm = comm if self.size > 1 else None
        # A team that is made within local work, as by a callback, is that work's own affair.
        self._depth = math.inf if solitary else _DEPTH.get()

    @property
    def comm(self) -> Any:
        """The communicator, or None for one process. Every collective begins by asking for it."""
        if _DEPTH.get() > self._depth:
            raise RuntimeError(
                "a collective was called within local work, where a process that had failed would "
                "leave the others waiting. Move it out of together(), jointly() or on_root()."
            )
        return self._comm

    @property
    def is_root(self) -> bool:
        return self.index == 0

    def add(self, array: Array) -> Array:
        """Replace an array by its sum over the processes, and return it."""
        if self.comm is not None:
            for piece in _pieces(array):
                self.comm.Allreduce(mpi().IN_PLACE, piece)
        return array

    def largest(self, *numbers: float) -> list[float]:
        """The maximum of each number over the processes."""
        if self.comm is None:
            return list(numbers)
        array = np.array(numbers, dtype=float)
        self.comm.Allreduce(mpi().IN_PLACE, array, op=mpi().MAX)
        return array.tolist()

    def copy_from(self, root: int, array: Array) -> None:
        """Overwrite an array with one process's."""
        if self.comm is not None:
            for piece in _pieces(array):
                self.comm.Bcast(piece, root=root)

    def join(self, array: Array, counts: list[int]) -> None:
        """Fill in the rows of a matrix; process p has the p-th run of them, `counts[p]` long."""
        if self.comm is None:
            return
        width = array.shape[1]
        ends = [0, *itertools.accumulate(counts)]
        step = max(1, PIECE_BYTES // (width * array.itemsize))
        for first in range(0, len(array), step):
            edges = [width * min(max(end - first, 0), step) for end in ends]
            layout = [high - low for low, high in itertools.pairwise(edges)], edges[:-1]
            self.comm.Allgatherv(mpi().IN_PLACE, [array[first : first + step], layout])

    def mine(self, count: int) -> slice:
        """This process's share of some items. Not collective."""
        return share(count, self.size, self.index)

    def counts(self, count: int) -> list[int]:
        """The size of each process's share. Not collective."""
        return [count // self.size + (process < count % self.size) for process in range(self.size)]

    def joined(self, part: Array, axis: int, count: int) -> Array:
        """The processes' shares of an axis of `count` items, put together."""
        if self.comm is None:
            return part
        before, after = part.shape[:axis], part.shape[axis + 1 :]
        rows = np.empty((count, math.prod(before + after)), part.dtype)

        def piece(process: int) -> Array:
            run = share(count, self.size, process)
            return rows[run].reshape(*before, run.stop - run.start, *after)

        piece(self.index)[...] = part
        self.join(rows, self.counts(count))
        if math.prod(before) == 1:
            return rows.reshape(*before, count, *after)
        return np.concatenate([piece(process) for process in range(self.size)], axis)

    def exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        """Send each process its run of a matrix's rows; the counts are by process."""
        if self.comm is None:
            return rows
        found = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Alltoallv would count its places in 32 bits. Messages arrive in the order sent.
        sides = (
            (self.comm.Irecv, found, received),
            (self.comm.Isend, np.ascontiguousarray(rows), sent),
        )
        mpi().Request.Waitall(
            [
                post(piece, process)
                for post, array, counts in sides
                for process, run in enumerate(np.split(array, np.cumsum(counts)[:-1]))
                for piece in _pieces(run)
            ]
        )
        return found

    def differ(self, arrays: Iterable[Array]) -> bool:
        """Whether the processes' arrays differ: surely if they are single numbers, else by sums."""
        if self.comm is None:
            return False
        bits = [array.view(np.int64) if array.dtype == np.float64 else array for array in arrays]
        sums = np.array([array.sum(dtype=np.int64) for array in bits])
        ends = np.stack([sums, ~sums])
        self.comm.Allreduce(mpi().IN_PLACE, ends, op=mpi().MAX)
        return bool((ends[0] != ~ends[1]).any())

    def broadcast(self, value: T, root: int = 0) -> T:
        """One process's value, of any size."""
        if self.comm is None:
            return value
        data = bytearray(pickle.dumps(value)) if self.index == root else bytearray()
        size = self.comm.bcast(len(data), root=root)
        data = data or bytearray(size)
        self.copy_from(root, np.frombuffer(data, np.uint8))
        return value if self.index == root else pickle.loads(data)

    def gather(self, value: T) -> list[T]:
        """Every process's small value, on every process."""
        return [value] if self.comm is None else self.comm.allgather(value)

    def collect(self, value: T) -> list[T]:
        """Every process's value, of any size, on process 0; and nothing on the others."""
        return [value] if self.comm is None else without_size_limit(self.comm).gather(value) or []

    def hand_out(self, items_for: Callable[[int], Iterable[T]], take: Callable[[T], None]) -> None:
        """Pass `take` this process's items, which process 0 makes. Both are local work."""
        comm = self.comm and without_size_limit(self.comm)
        with self.together():
            if self.is_root:
                try:
                    for process in range(1, self.size):
                        for item in items_for(process):
                            comm.send([item], process)
                finally:
                    for process in range(1, self.size):
                        comm.send([], process)
                for item in items_for(0):
                    take(item)
                return
            messages = iter(lambda: comm.recv(source=0), [])
            try:
                for (item,) in messages:
                    take(item)
            finally:
                # Process 0 would wait for ever to send the rest.
                for _ in messages:
                    pass

    def in_step(self, boxes: list[Box], order: int) -> list[Box]:
        """This process's boxes, padded with empty ones so that every process has as many."""
        (most,) = self.largest(len(boxes))
        return boxes + [(slice(0, 0),) * order] * (int(most) - len(boxes))

    def barrier(self) -> None:
        if self.comm is not None:
            self.comm.Barrier()

    def together(self) -> contextlib.AbstractContextManager[Any]:
        """Run local work; if it fails anywhere, raise the first failure on every process.

        A collective within it is an error, even on one process. Only `ALONE` may be used there.
        """
        return self._sharing_failure(may_strand=False)

    def jointly(self) -> contextlib.AbstractContextManager[Any]:
        """Like `together`, for one collective call of MPI-IO or HDF5. Yields the communicator.

        A process that fails may have left the others within the call. If they do not come out
        soon, it raises its failure alone.
        """
        return self._sharing_failure(may_strand=True)

    @contextlib.contextmanager
    def _sharing_failure(self, may_strand: bool) -> Iterator[Any]:
        comm, depth = self.comm, _DEPTH.get()
        failure: Exception | None = None
        try:
            _DEPTH.set(depth + 1)
            yield comm if may_strand else None
        except Exception as error:
            failure = out_of_memory(error) if isinstance(error, MemoryError) else error
        finally:
            _DEPTH.set(depth)
        if may_strand and comm is not None:
            if failure is None:
                comm.Ibarrier().Wait()
            elif not all_arrive(comm):
                raise failure
        (precedence,) = self.largest(0 if failure is None else self.size - self.index)
        if precedence:
            self._raise_from(self.size - int(precedence), failure)

    def _raise_from(self, process: int, failure: BaseException | None) -> None:
        if process == self.index and failure is not None:
            self.broadcast(_portable(failure), process)
            # One process alone cannot speak for a larger team that it may be part of.
            raise failure if self.comm is None else mark_shared(failure)
        raise mark_shared(self.broadcast(RuntimeError(), process))

    def on_root(self, work: Callable[[], T]) -> T:
        """Do some work on process 0 and share its outcome, value or failure."""
        outcome, sent = [], b""
        with self.together():
            if self.is_root:
                outcome.append(work())
                # A value that cannot be sent must fail here, where the others hear of it.
                sent = pickle.dumps(outcome[0]) if self.size > 1 else b""
        sent = self.broadcast(sent)
        return outcome[0] if self.is_root else pickle.loads(sent)

    def warn(self, texts: Iterable[str], category: type[Warning]) -> None:
        """Issue process 0's warnings there. One that its filters make an error is raised on all."""
        with self.together():
            for text in texts if self.is_root else ():
                warnings.warn(text, category, stacklevel=_level_of_caller())

    @contextlib.contextmanager
    def split(self, color: int) -> Iterator["Team"]:
        """The processes that give the same color, in the same order."""
        if self.comm is None:
            yield self
            return
        comm = self.comm.Split(color, self.index)
        with freeing(comm.Free):
            yield Team(comm)


class Patient(Team):
    """A team whose processes may fail in work of their own, and say so at their next collective."""

    def __init__(self, team: Team) -> None:
        super().__init__(team.comm)
        self._plain, self._failures = team, list[InputError]()

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """For that work. Not collective. Within other local work, failures are raised at once."""
        try:
            yield
        except InputError as failure:
            if self.size == 1 or _DEPTH.get() > self._depth:
                raise
            self._failures.append(failure)

    def add(self, array: Array) -> Array:
        self._confess()
        return super().add(array)

    def gather(self, value: T) -> list[T]:
        self._confess()
        return super().gather(value)

    def _confess(self) -> None:
        with self._plain.together():
            if self._failures:
                raise self._failures[0]


@contextlib.contextmanager
def freeing(release: Callable[[], object]) -> Iterator[None]:
    """Run a collective clean-up, except after an error that the other processes may not share."""
    try:
        yield
    except BaseException as error:
        if is_shared(error):
            release()
        raise
    release()


@contextlib.contextmanager
def private_team(comm: Any) -> Iterator[Team]:
    """A team on a copy of a caller's communicator, so that our messages cannot meet theirs."""
    if comm is not None and not hasattr(comm, "Get_size"):
        raise InputError(f"comm is {comm!r}. Give an mpi4py communicator, or None.")
    with Team(comm).split(0) as team:
        yield team


def check_same_everywhere(world: Team, settings: dict[str, Any]) -> None:
    """Refuse a collective call whose processes were given different arguments."""
    first = world.broadcast(settings)
    with world.together():
        for name, value in settings.items():
            if repr(first.get(name)) != repr(value):
                raise InputError(
                    f"{name} is {value} on process {world.index} but {first.get(name)} on "
                    "process 0. Give every process the same arguments."
                )


# The team of what each process holds for itself, whatever the size of the world.
ALONE = Team(solitary=True)
