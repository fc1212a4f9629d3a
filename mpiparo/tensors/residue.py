"""PARO's two tensor-sized arrays, and who solves which rank-1 subproblem.

With the misfit d = y − Σ_r x_r, the paper's recurrence for the residue is e = μ f / R, where

    f ← μ_old f − d_old + 2 d.

Keeping f rather than e lets μ be chosen after the error ‖d‖ is known, with no further pass.
"""

from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np

from mpiparo.arrays import Array, Box, chunks, share, tiles, whole
from mpiparo.kernels.khatri_rao import TILE
from mpiparo.kernels.packing import unpack
from mpiparo.kernels.rebuild import model_tiles
from mpiparo.kernels.unfolding import Unfolding, components_at_once
from mpiparo.parallel.nodes import Nodes, shared_array
from mpiparo.parallel.team import ALONE
from mpiparo.tensors.contractions import Contractions
from mpiparo.tensors.dense import Dense
from mpiparo.tensors.grid import balanced_grid

# Given f and some components' weights and vectors, their next weights and vectors.
Update: TypeAlias = Callable[[Contractions, Array, list[Array]], tuple[Array, list[Array]]]
# Given a tile of misfits, its sum of squares for each start, or whatever the loss has instead.
Total: TypeAlias = Callable[[Array], Array]

# The share of a tensor that a node may spend on partial contractions of the residue.
ROOM = 0.3


class Residue:
    """f and d for a batch of starts, cut into the data's blocks. Methods are collective."""

    def __init__(self, tensor: Dense, residue: Array, misfit: Array) -> None:
        self._tensor, self._residue, self._misfit = tensor, residue, misfit

    def advance(self, weights: Array, vectors: Array, mu: Array | None, total: Total) -> Array:
        """Take up new models and return their errors. Without `mu`, f is left as it is."""
        squares = np.zeros(len(weights))
        decay = None if mu is None else self._per_start(mu)
        for box, model in self._tensor.model_tiles(weights, vectors):
            residue, misfit = self._residue[:, *box], self._misfit[:, *box]
            if decay is not None:
                residue *= decay
                residue -= misfit
            squares += total(self._tensor.subtract(box, model, misfit))
            if decay is not None:
                residue += misfit
                residue += misfit
        return self._tensor.errors_from(squares)

    def restart(self, which: Array) -> None:
        """Set f = d, which zeroes the dual variables, for the starts marked true."""
        if which.all():
            self._residue[...] = self._misfit
        else:
            self._residue[which] = self._misfit[which]

    def bend(self, change: Callable[[Array], object]) -> None:
        """Change the entries of f in place, a piece at a time."""
        change(self._residue)

    def solve(self, update: Update, weights: Array, vectors: Array) -> None:
        """Update every component in place."""
        target = self._tensor.contract(self._residue, ROOM)
        _update_in_chunks(update, target, weights, vectors)

    def blocks(self) -> Array:
        """This process's blocks of f, (B, *extent), for storing."""
        return self._residue

    def load(self, blocks: Array) -> None:
        """The inverse of `blocks`."""
        self._residue[...] = blocks

    def select(self, which: Array) -> Self:
        return type(self)(self._tensor, self._residue[which], self._misfit[which])

    def join(self, other: Self) -> Self:
        residue = np.concatenate([self._residue, other._residue])
        return type(self)(self._tensor, residue, np.concatenate([self._misfit, other._misfit]))

    def _per_start(self, values: Array) -> Array:
        return values.astype(self._residue.dtype).reshape(-1, *(1,) * len(self._tensor.shape))


class NodeResidue(Residue):
    """The `components` layout: each node has all of f and d once, each process some components.

    Process 0's node keeps the recurrence and broadcasts f. Each node rebuilds the sum of its own
    components, and an Allreduce adds these up. The data's blocks join that sum, so that it gives
    d and no node needs more of the data than its processes' blocks.
    """

    def __init__(self, tensor: Dense, nodes: Nodes) -> None:
        self._nodes = nodes
        self._flat = shared_array(nodes, (2, tensor.size), tensor.block.dtype)
        self._whole = self._flat.reshape(2, 1, *tensor.shape)
        super().__init__(tensor, self._whole[0][:, *tensor.box], self._whole[1][:, *tensor.box])

    def advance(self, weights: Array, vectors: Array, mu: Array | None, total: Total) -> Array:
        self._nodes.node.barrier()
        if self._nodes.count == 1:
            return super().advance(weights, vectors, mu, total)
        if mu is not None:
            for residue, misfit in self._duty():
                residue *= float(mu[0])
                residue -= misfit
        self._assemble_misfit(weights, vectors)
        squares = np.zeros(1)
        for residue, misfit in self._duty():
            if self._tensor.has_gaps:
                misfit[np.isnan(misfit)] = 0
            squares += total(misfit[None])
            if mu is not None:
                residue += 2 * misfit
        return self._tensor.errors_from(squares)

    def restart(self, which: Array) -> None:
        self._nodes.node.barrier()
        for residue, misfit in self._duty():
            residue[...] = misfit

    def bend(self, change: Callable[[Array], object]) -> None:
        self._nodes.node.barrier()
        for residue, _ in self._duty():
            change(residue[None])

    def solve(self, update: Update, weights: Array, vectors: Array) -> None:
        self._broadcast()
        tensor, world = self._tensor, self._nodes.world
        capacity = components_at_once(tensor.shape, ROOM * tensor.size / self._nodes.node.size)
        unfolding = Unfolding(self._whole[0], whole(tensor.shape), capacity)
        target = Contractions(unfolding, ALONE, tensor.shape, 1 / tensor.norm)
        owned = [share(weights.shape[1], world.size, process) for process in range(world.size)]
        mine = owned[world.index]
        _update_in_chunks(update, target, weights[:, mine], vectors[:, mine])
        counts = [part.stop - part.start for part in owned]
        world.join(weights[0, :, None], counts)
        world.join(vectors[0], counts)

    def blocks(self) -> Array:
        self._broadcast()
        return self._residue

    def load(self, blocks: Array) -> None:
        self._whole[0][:, *self._node_box()] = 0
        self._nodes.node.barrier()
        super().load(blocks)
        self._add_across_nodes(self._flat[0])

    def _broadcast(self) -> None:
        self._nodes.node.barrier()
        if self._nodes.count > 1:
            self._nodes.leaders.copy_from(0, self._flat[0])
            self._nodes.node.barrier()

    def _add_across_nodes(self, array: Array) -> None:
        self._nodes.node.barrier()
        self._nodes.leaders.add(array)
        self._nodes.node.barrier()

    def _assemble_misfit(self, weights: Array, vectors: Array) -> None:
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
        self._misfit += tensor.block
        if tensor.has_gaps:
            # NaN survives the sum, and so tells process 0's node where the gaps are.
            for box in tiles(whole(tensor.block.shape), TILE):
                np.copyto(self._misfit[0][box], np.nan, where=~tensor.seen(box))
        self._add_across_nodes(self._flat[1])

    def _node_box(self) -> Box:
        node = self._nodes.node
        return balanced_grid(self._tensor.shape, node.size).box(node.index)

    def _duty(self) -> list[Array]:
        """This process's runs of f and d, (2, length) each. Only process 0's node has any."""
        if 0 not in self._nodes.members:
            return []
        node = self._nodes.node
        mine = self._flat[:, share(self._tensor.size, node.size, node.index)]
        return [mine[:, run] for run in chunks(mine.shape[1], TILE)]


def new_residue(tensor: Dense, starts: int) -> Residue:
    """Unfilled arrays for a batch of starts; a distributed tensor takes one start. Collective."""
    if tensor.nodes is not None and tensor.team.size > 1:
        return NodeResidue(tensor, tensor.nodes)
    with tensor.team.together():
        return Residue(tensor, tensor.empty_blocks(starts), tensor.empty_blocks(starts))


def _update_in_chunks(update: Update, target: Contractions, weights: Array, vectors: Array) -> None:
    for part in chunks(weights.shape[1], target.unfolding.capacity):
        old = unpack(vectors[:, part], target.shape)
        weights[:, part], new = update(target, weights[:, part], old)
        np.concatenate(new, axis=-1, out=vectors[:, part])
