"""PARO's residue f and the residual d as tensor-sized arrays, and who solves which subproblem."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from mpiparo.arrays import Array, Box, chunks, share, whole
from mpiparo.data.contractions import Contracting, Contractions
from mpiparo.data.grid import balanced_grid
from mpiparo.data.layouts import RESIDUE_ROOM
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import unpack
from mpiparo.kernels.rebuild import model_tiles, squared_norms
from mpiparo.kernels.unfolding import Unfolding, components_at_once
from mpiparo.objective.datafit import Datafit
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import ALONE
from mpiparo.parallel.threads import on_threads, threads_for
from mpiparo.solvers.paro.residue import Residue, Update

# The entrywise passes cost about as much as rebuilding this many components.
_PASS_COST = 32
# With fewer components for each, threads are of more use within BLAS.
_FEWEST_FOR_A_THREAD = 8


class BlockResidue:
    """A `Residue` that is cut into the data's blocks."""

    def __init__(self, datafit: Datafit, residue: Array, residual: Array) -> None:
        self._datafit, self._tensor = datafit, datafit.data
        self._residue, self._residual = residue, residual

    def advance(
        self, weights: Array, vectors: Array, mu: Array | None, measure: bool = False
    ) -> tuple[Array, Array]:
        tensor, decay = self._tensor, None if mu is None else self._per_start(mu)
        count = threads_for(tensor.block.size * (weights.shape[1] + _PASS_COST))

        def work(thread: int) -> Array:
            sums = np.zeros((2, len(weights)))
            for box, new in self._datafit.model_tiles(weights, vectors, turn=(thread, count)):
                residue, residual = self._residue[:, *box], self._residual[:, *box]
                if decay is not None:
                    residue *= decay
                    residue -= residual
                if measure:
                    residual -= tensor.subtract(box, new, new)
                    sums[1] += squared_norms(residual)
                    residual[...] = new
                else:
                    new = tensor.subtract(box, new, residual)
                sums[0] += squared_norms(new)
                if decay is not None:
                    residue += new
                    residue += new
            return sums

        errors, moved = self._totals(np.sum(on_threads(work, count), axis=0))
        return self._datafit.prox(self._residue, self._residual, mu, errors), moved

    def restart(self, which: Array, mu: Array) -> None:
        if not which.all():
            some = self.select(which)
            some.restart(which[which], mu[which])
            self._residue[which] = some._residue
            return
        self._residue[...] = self._residual
        self._datafit.prox(self._residue, self._residual, mu, np.empty(0))

    def solve(self, update: Update, outputs: Sequence[Array]) -> None:
        tensor, rank = self._tensor, outputs[0].shape[1]
        # Contractions of blocks are collective, which threads must not be.
        size = tensor.block.size if tensor.team.size == 1 else 0
        _share_out(
            update,
            slice(0, rank),
            lambda part: self._datafit.contract(self._residue, RESIDUE_ROOM * part),
            size,
        )

    def save(self) -> Array:
        return self._residue

    def load(self, blocks: Array) -> None:
        self._residue[...] = blocks

    def select(self, which: Array) -> Self:
        return type(self)(self._datafit, self._residue[which], self._residual[which])

    def join(self, other: Self) -> Self:
        residue = np.concatenate([self._residue, other._residue])
        return type(self)(self._datafit, residue, np.concatenate([self._residual, other._residual]))

    def _totals(self, sums: Array) -> tuple[Array, Array]:
        squares, moved = self._tensor.team.add(sums) / self._datafit.norm**2
        return np.sqrt(squares), moved

    def _per_start(self, values: Array) -> Array:
        return values.astype(self._residue.dtype).reshape(-1, *(1,) * self._tensor.block.ndim)


class NodeResidue(BlockResidue):
    """The `components` layout: each node has all of f and d once, each process some components.

    Process 0's node keeps the recurrence and broadcasts f. Each node rebuilds the sum of its own
    components, and an Allreduce adds these up. The data's blocks join that sum, so that it gives
    d and no node needs more of the data than its processes' blocks.

    A loss needs the data beside f. So under one, each process keeps the recurrence for its own
    block, and an Allreduce assembles f.
    """

    def __init__(self, datafit: Datafit, nodes: Nodes) -> None:
        self._nodes, self._by_block = nodes, nodes.count == 1 or not datafit.is_quadratic
        tensor = datafit.data
        self._flat = shared_array(nodes, (2, tensor.size), tensor.block.dtype)
        self._whole = self._flat.reshape(2, 1, *tensor.shape)
        super().__init__(datafit, self._whole[0][:, *tensor.box], self._whole[1][:, *tensor.box])

    def advance(
        self, weights: Array, vectors: Array, mu: Array | None, measure: bool = False
    ) -> tuple[Array, Array]:
        self._nodes.node.barrier()
        if self._by_block:
            return super().advance(weights, vectors, mu, measure)
        keeps, sums = 0 in self._nodes.members, np.zeros((2, 1))
        for residue, residual in self._runs():
            if keeps and mu is not None:
                residue *= float(mu[0])
                residue -= residual
            elif not keeps and measure:
                # The next broadcast will replace this node's f, so d_old can wait there.
                residue[...] = residual
        self._assemble_residual(weights, vectors)
        for residue, residual in self._runs():
            if self._tensor.has_gaps:
                residual[np.isnan(residual)] = 0
            if keeps:
                sums[0] += squared_norms(residual[None])
                if mu is not None:
                    residue += 2 * residual
            elif measure:
                sums[1] += squared_norms((residue - residual)[None]) / (self._nodes.count - 1)
        return self._totals(sums)

    def restart(self, which: Array, mu: Array) -> None:
        self._nodes.node.barrier()
        if self._by_block:
            super().restart(which, mu)
            return
        for residue, residual in self._runs():
            residue[...] = residual

    def solve(self, update: Update, outputs: Sequence[Array]) -> None:
        self._broadcast()
        tensor, world, rank = self._tensor, self._nodes.world, outputs[0].shape[1]

        def target(part: float) -> Contractions:
            room = RESIDUE_ROOM * part * tensor.size / self._nodes.node.size
            capacity = components_at_once(tensor.shape, room)
            unfolding = Unfolding(self._whole[0], whole(tensor.shape), capacity)
            return Contractions(unfolding, ALONE, tensor.shape, 1 / self._datafit.norm)

        _share_out(update, world.mine(rank), target, tensor.size)
        for output in outputs:
            world.join(output.reshape(rank, -1), world.counts(rank))

    def save(self) -> Array:
        self._broadcast()
        return self._residue

    def load(self, blocks: Array) -> None:
        self._whole[0][:, *self._node_box()] = 0
        self._nodes.node.barrier()
        super().load(blocks)
        self._nodes.add_shared(self._flat[0])

    def _broadcast(self) -> None:
        nodes = self._nodes
        nodes.node.barrier()
        if not self._by_block:
            nodes.leaders.copy_from(0, self._flat[0])
            nodes.node.barrier()
        elif nodes.count > 1:
            others = sorted(set(range(nodes.world.size)) - set(nodes.members))
            for process in others[nodes.node.mine(len(others))]:
                self._whole[0][:, *self._tensor.grid.box(process)] = 0
            self._nodes.add_shared(self._flat[0])

    def _assemble_residual(self, weights: Array, vectors: Array) -> None:
        tensor, nodes = self._tensor, self._nodes
        components = np.arange(weights.shape[1])
        owned = np.concatenate(
            [components[share(len(components), nodes.world.size, p)] for p in nodes.members]
        )
        duty = self._node_box()
        parts = zip(unpack(vectors[:, owned], tensor.shape), duty, strict=True)
        local = [vector[..., side] for vector, side in parts]
        self._nodes.node.barrier()
        filled = self._whole[1][:, *duty]
        for box, model in model_tiles(-tensor.norm * weights[:, owned], local, filled.dtype):
            filled[:, *box] = model
        self._nodes.node.barrier()
        self._residual += tensor.block
        if tensor.has_gaps:
            # NaN survives the sum, and so tells process 0's node where the gaps are.
            for box in tensor.tiles():
                np.copyto(self._residual[0][box], np.nan, where=~tensor.seen(box))
        self._nodes.add_shared(self._flat[1])

    def _node_box(self) -> Box:
        node = self._nodes.node
        return balanced_grid(self._tensor.shape, node.size).box(node.index)

    def _runs(self) -> list[Array]:
        """This process's runs of its node's f and d, (2, length) each."""
        mine = self._flat[:, self._nodes.node.mine(self._tensor.size)]
        return [mine[:, run] for run in chunks(mine.shape[1], TILE)]


def dense_residue(datafit: Datafit, starts: int) -> Residue:
    """Unfilled arrays for a batch of starts; a distributed tensor takes one start. Collective."""
    tensor = datafit.data
    if tensor.nodes is not None and tensor.team.size > 1:
        return NodeResidue(datafit, tensor.nodes)
    with tensor.team.together():
        return BlockResidue(datafit, tensor.empty_blocks(starts), tensor.empty_blocks(starts))


def _share_out(
    update: Update, components: slice, target: Callable[[float], Contracting], size: int
) -> None:
    """Update some components on threads. `target` gives f, for a share of the room."""
    number = components.stop - components.start
    count = min(threads_for(size * number), max(1, number // _FEWEST_FOR_A_THREAD))
    f = target(1 / count)

    def work(thread: int) -> None:
        for part in chunks(share(components, count, thread), f.capacity):
            update(f, part)

    on_threads(work, count)
