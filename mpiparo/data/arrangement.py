"""An input with its modes and slices in another order, some left out and some added."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array, Box, Shape, extent
from mpiparo.formats.source import UNLISTED, Entries, Listing, Source
from mpiparo.model import Axis


@dataclass(frozen=True, eq=False)
class Arrangement:
    """How to read an input of some `shape`, and those that go with it. Not collective.

    Attributes
    ----------
    modes
        For each new mode, the input's; None for one of a single index.
    picks
        By new mode, the input's index for each new one, or −1 for a slice that it lacks.
    """

    shape: Shape
    modes: Sequence[int | None]
    picks: Mapping[int, Array]
    axes: tuple[Axis, ...]

    def of_data(self, source: Source, fill: float = np.nan) -> Source:
        """`fill` is for the slices that a dense input lacks."""
        return dataclasses.replace(_arranged(source, self.modes, self.picks, fill), axes=self.axes)

    def of_companion(self, source: Source) -> Source:
        """For a mask or weights, with all modes. Where they have other sizes, they keep them."""
        if len(source.shape) != len(self.shape):
            return source
        fitting = [own is not None and source.shape[own] == self.shape[own] for own in self.modes]
        picks = {mode: own for mode, own in self.picks.items() if fitting[mode]}
        return _arranged(source, self.modes, picks, 1.0)


def with_leading_modes(source: Source, order: int) -> Source:
    """With modes of one index in front, as NumPy broadcasts."""
    own = len(source.shape)
    return _arranged(source, [*[None] * (order - own), *range(own)], {}, np.nan)


def _arranged(
    source: Source, modes: Sequence[int | None], picks: Mapping[int, Array], fill: float
) -> Source:
    if not picks and list(modes) == list(range(len(source.shape))):
        return source
    present = [own for own in modes if own is not None]
    added = [mode for mode, own in enumerate(modes) if own is None]
    fill = UNLISTED[source.listing.absent] if source.listing else fill

    def read(box: Box) -> Array:
        wanted = {mode: own[box[mode]] for mode, own in picks.items()}
        spans = [_span(wanted[n]) if n in wanted else side for n, side in enumerate(box)]
        if 0 in extent(box):
            # Under parallel HDF5 every process must read, if only nothing.
            source.read((slice(0, 0),) * len(present))
            return np.empty(extent(box))
        values = source.read(tuple(spans[modes.index(own)] for own in range(len(present))))
        values = np.expand_dims(values.transpose(present), added)
        for mode, own in wanted.items():
            values = values.take(np.maximum(own - spans[mode].start, 0), axis=mode)
            if (own < 0).any():
                values = values.astype(np.result_type(values, np.float32))
                np.moveaxis(values, mode, 0)[own < 0] = fill
        return values

    def moved(each: Sequence[int]) -> list[int]:
        return [1 if own is None else each[own] for own in modes]

    axes = [
        Axis() if own is None or mode in picks or not source.axes else source.axes[own]
        for mode, own in enumerate(modes)
    ]
    return dataclasses.replace(
        source,
        shape=tuple(len(picks[n]) if n in picks else s for n, s in enumerate(moved(source.shape))),
        read=read,
        axes=tuple(axes),
        array=None,
        sliceable=False,
        grain=source.grain and tuple(moved(source.grain)),
        listing=source.listing and _relisted(source.listing, source.shape, modes, picks),
    )


def _span(picks: Array) -> slice:
    real = picks[picks >= 0]
    return slice(int(real.min()), int(real.max()) + 1) if len(real) else slice(0, 1)


def _relisted(
    listing: Listing, shape: Shape, modes: Sequence[int | None], picks: Mapping[int, Array]
) -> Listing:
    """Its `count` is then only an upper bound."""

    def read(run: slice) -> Entries:
        old, values = listing.read(run)
        indices = [np.zeros(len(values), np.int32) if own is None else old[own] for own in modes]
        for mode, own in picks.items():
            new = np.full(shape[modes[mode] or 0], -1, np.int32 if len(own) < 2**31 else np.int64)
            new[own[own >= 0]] = np.flatnonzero(own >= 0)
            indices[mode] = new[indices[mode]]
            if not (kept := indices[mode] >= 0).all():
                indices, values = [index[kept] for index in indices], values[kept]
        return indices, values

    return dataclasses.replace(listing, read=read)
