"""A list of entries with its mask and its weights, as one list. Collective."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Shape, whole
from mpiparo.data.companions import check_range, checked_values, read_block, shared_part
from mpiparo.data.grid import balanced_grid
from mpiparo.data.opening import Input
from mpiparo.formats.readers.memory import positions
from mpiparo.formats.source import UNLISTED, Entries, Listing
from mpiparo.parallel.team import ALONE


@dataclass(frozen=True, eq=False)
class Joined:
    """The values of the tensor's listing have a second column, of weights."""

    tensor: Input
    shared: dict[str, Array]


def joined(
    data: Input, companions: Mapping[str, Input], dtype: str, room: int, most_zeros: float
) -> Joined | str:
    """Or the name of a companion that is too large, or that changes more than `most_zeros` zeros.

    Each zero whose weight is not 1 becomes a listed entry.
    """
    world, shape, listing = data.team, data.source.shape, data.source.listing
    assert listing is not None
    arrays = {}
    for name, own in companions.items():
        if own.source.listing is None or own.source.shape != shape:
            if 8 * math.prod(stored := own.source.shape) > room:
                return name
            arrays[name] = read_block(name, own, balanced_grid(stored, 1), whole(stored), "float64")
    found = _List([], np.empty((0, 2)), listing.absent)

    def join() -> str | tuple[int, str]:
        found.indices, values = listing.read(slice(0, listing.count))
        found.table = np.stack([values, np.ones(len(values))], axis=1)
        # Lists come first, since they can leave no zeros to think of.
        for name in sorted(companions, key=arrays.__contains__):
            if name not in arrays:
                found.weigh_by_list(name, companions[name])
            elif not found.weigh_by_array(arrays[name], shape, most_zeros):
                return name
        check_range(float(found.table[:, 1].max(initial=0)), dtype)
        return len(found.table), found.absent

    if isinstance(outcome := world.on_root(join), str):
        return outcome
    weighted = Listing(count=outcome[0], read=found.read, absent=outcome[1], has_gaps=True)
    source = dataclasses.replace(data.source, listing=weighted, sliceable=False)
    parts = {name: _repeating(array, shape) for name, array in arrays.items()}
    return Joined(data.with_source(source), {k: a for k, a in parts.items() if a is not None})


def _repeating(array: Array, shape: Shape) -> Array | None:
    found = shared_part(array, array.shape, whole(array.shape), ALONE)
    return array if found is None and array.shape != shape else found


@dataclass(eq=False)
class _List:
    indices: list[Array]
    table: Array
    absent: str

    def read(self, run: slice) -> Entries:
        return [index[run] for index in self.indices], self.table[run]

    def weigh_by_list(self, name: str, companion: Input) -> None:
        listing = companion.source.listing
        assert listing is not None
        indices, given = listing.read(slice(0, listing.count))
        given = checked_values(name, companion, given, lambda at: [i[at[0]] for i in indices])
        if self.absent == "zero" and listing.absent != "one":
            # What it does not list has no weight, zeros included.
            self._include(indices)
            self.absent = "missing"
        found = _found(self.indices, indices)
        self.table[:, 1] *= np.append(given, np.nan_to_num(UNLISTED[listing.absent]))[found]

    def weigh_by_array(self, array: Array, shape: Shape, most_zeros: float) -> bool:
        if self.absent == "zero":
            repeats = [size // own for size, own in zip(shape, array.shape, strict=True)]
            if (count := np.count_nonzero(array != 1)) * math.prod(repeats) > most_zeros:
                return False
            if count:
                offsets = np.indices(repeats).reshape(len(shape), 1, -1)
                places = np.array(np.nonzero(array != 1))[..., None] + offsets
                self._include(list(places.reshape(len(shape), -1)))
        sizes = zip(self.indices, array.shape, strict=True)
        self.table[:, 1] *= array[*(index if size > 1 else 0 for index, size in sizes)]
        return True

    def _include(self, zeros: Sequence[Array]) -> None:
        new = _found(zeros, self.indices) < 0
        self.indices = [np.append(a, b[new]) for a, b in zip(self.indices, zeros, strict=True)]
        self.table = np.concatenate([self.table, np.tile([0.0, 1.0], (int(new.sum()), 1))])


def _found(wanted: Sequence[Array], among: Sequence[Array]) -> Array:
    """Where each of some entries is in another list; −1 where it is not."""
    places = positions([np.append(a, b) for a, b in zip(among, wanted, strict=True)])
    keys, sought = np.split(places, [len(among[0])])
    order = np.append(np.argsort(keys), -1)
    at = order[np.searchsorted(keys[order[:-1]], sought)]
    return np.where(np.append(keys, -1)[at] == sought, at, -1)
