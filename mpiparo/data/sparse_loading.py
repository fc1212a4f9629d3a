"""From an input that lists its entries to each process's share of them. Collective."""

from collections.abc import Iterator

import numpy as np

from mpiparo.arrays import Array, Shape, chunks, share
from mpiparo.data.companions import are_only_gaps
from mpiparo.data.grid import Grid
from mpiparo.data.loading import safe_exponent, scaling
from mpiparo.data.opening import Input
from mpiparo.data.rows import Rows
from mpiparo.data.sparse import Sparse
from mpiparo.errors import InputError
from mpiparo.formats.readers.memory import positions
from mpiparo.formats.source import Entries
from mpiparo.kernels.fibres import Fibres
from mpiparo.parallel.team import Team

_PIECE = 2**20


def load_sparse(
    data: Input, missing_value: float | None, dtype: str, team: Team, to_change: bool
) -> Sparse:
    """`team` holds the tensor: all who read, or each of them alone.

    A second column of values has their weights. Values `to_change` are never the input's own.
    """
    world, shape, listing = data.team, data.source.shape, data.source.listing
    assert listing is not None
    count, (indices, values) = _own_entries(data, team)
    values, weights = values.T if values.ndim == 2 else (values, None)
    with world.together():
        observed = ~np.isnan(values)
        if weights is not None:
            observed &= weights != 0
        if missing_value is not None:
            observed &= values != missing_value
        values = values if observed.all() else np.where(observed, values, 0)
        _refuse_infinite(data, indices, values)
    peak, some, lacking = world.largest(
        np.abs(values).max(initial=0), bool(observed.any()), not observed.all()
    )
    exponent = safe_exponent(peak, dtype)
    with world.together():
        if listing.absent == "missing" and not some:
            raise InputError(f"every entry of {data.name} is missing. Check the data.")
        values = np.ldexp(values, -exponent) if exponent else values
        block = np.array(values, dtype, order="C", copy=to_change or None)
        rows, local = zip(
            *(_needed(*both, team) for both in zip(indices, shape, strict=True)), strict=True
        )
        fibres = Fibres(local, [len(own.needed) for own in rows], int(np.argmax(shape)))
    grid, scaled = Grid((count,), (team.size,)), scaling(data, block, team, exponent)
    among_zeros = listing.absent == "zero"
    tensor = Sparse(block, grid, team, fibres=fibres, rows=rows, among_zeros=among_zeros, **scaled)
    if weights is not None and not are_only_gaps(weights, world):
        tensor = tensor.reweighted(weights.astype(dtype))
    if among_zeros and not lacking:
        return tensor
    return tensor.with_gaps(observed if lacking else None)


def _own_entries(data: Input, team: Team) -> tuple[int, Entries]:
    """The count of all entries, and an equal share of them."""
    world, listing, found = data.team, data.source.listing, []
    assert listing is not None
    if data.source.sliceable and data.local:
        with world.together():
            found.append(listing.read(team.mine(listing.count)))
        return listing.count, found[0]
    with world.together():
        if world.is_root:
            found.append(_sorted(listing.read(slice(0, listing.count)), data.source.shape))
    count = world.broadcast(len(found[0][1]) if found else 0)
    if world.size == 1:
        return count, found[0]

    def pieces_for(process: int) -> Iterator[list[Array]]:
        own, (indices, values) = share(count, team.size, process % team.size), found[0]
        for run in chunks(own, _PIECE) or [own]:
            yield [array[run] for array in (*indices, values)]

    pieces: list[list[Array]] = []
    world.hand_out(pieces_for, pieces.append)
    *indices, values = map(np.concatenate, zip(*pieces, strict=True))
    return count, (indices, values)


def _sorted(entries: Entries, shape: Shape) -> Entries:
    """By the longest mode, and then by those after it, which is how `Fibres` is quickest."""
    (indices, values), first = entries, int(np.argmax(shape))
    places = positions([*indices[first:], *indices[:first]])
    if (places[1:] >= places[:-1]).all():
        return entries
    order = np.argsort(places)
    del places
    return [index.take(order) for index in indices], values.take(order, axis=0)


def _needed(index: Array, size: int, team: Team) -> tuple[Rows, Array]:
    """The rows that some entries name, and the entries' places among those."""
    named = np.zeros(size, bool)
    named[index] = True
    kind = np.int32 if max(size, len(index)) < 2**31 else np.int64
    local = (
        index.astype(kind, copy=False) if named.all() else (np.cumsum(named, dtype=kind) - 1)[index]
    )
    return Rows(size, np.flatnonzero(named), team), local


def _refuse_infinite(data: Input, indices: list[Array], values: Array) -> None:
    if len(bad := np.flatnonzero(np.isinf(values))):
        raise InputError(
            f"{data.name} is infinite at index ({', '.join(str(i[bad[0]]) for i in indices)}), "
            "counted from 0. Correct such entries, or leave them out."
        )
