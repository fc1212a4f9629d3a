"""The one form in which every reader presents a tensor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mpiparo.arrays import Array, Box, Shape, tiles
from mpiparo.model import Axis

# An array of indices for each mode, counted from 0, and the values.
Entries: TypeAlias = tuple[list[Array], Array]
# The value of an entry that is not listed. "one" is for weights.
UNLISTED = {"zero": 0.0, "missing": float("nan"), "one": 1.0}


@dataclass(frozen=True, kw_only=True)
class Listing:
    """The entries that an input lists, no two of them at one place.

    `absent` says whether the others are "zero" or "missing", and `has_gaps` whether a value is NaN.
    """

    count: int
    read: Callable[[slice], Entries]
    absent: str
    has_gaps: bool


@dataclass(frozen=True, kw_only=True)
class Source:
    """An open tensor of real numbers, to be read box by box.

    Attributes
    ----------
    read
        The entries in a box, in any real dtype and memory order, with missing ones as NaN.
        The caller must not write to them. Failures raise `InputError`.
    format
        The format's name for people, such as "MATLAB v5".
    dtype
        The name of the type that the values are stored in.
    dataset
        The array's name within its file, in the form that `dataset=` accepts.
    axes
        Empty, or one per mode.
    notes
        Sentences that tell the user how an ambiguous input was read.
    warnings
        Sentences on what may make the reading useless.
    array
        The whole tensor, if it is in memory and `read` merely slices it.
    sliceable
        Whether opening is cheap and `read` costs only its box, so that every process can open
        the source for itself. Otherwise process 0 reads it and hands the blocks out.
    grain
        The shape of the storage's chunks, if it has any.
    first_mode_fastest
        Whether the storage is in Fortran order.
    tabular
        Whether it was read from rows and columns, to which `modes=` and the forms apply.
    unused
        The columns of a table that vary, and yet are neither modes nor values.
    stacked
        Whether its first mode runs over samples that were read one by one.
    listing
        Set if the input lists its entries. `read` then makes the dense tensor, if that fits.
    samples
        The name and the source of each, if they were left ragged. They then begin alike in `read`.
    """

    shape: Shape
    read: Callable[[Box], Array]
    format: str
    dtype: str
    dataset: str | None = None
    axes: tuple[Axis, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    array: Array | None = None
    sliceable: bool = False
    grain: Shape | None = None
    first_mode_fastest: bool = False
    tabular: bool = False
    unused: tuple[str, ...] = ()
    stacked: bool = False
    listing: Listing | None = None
    samples: tuple[tuple[str, "Source"], ...] = ()

    @property
    def chunk_bytes(self) -> int:
        """The least that can be read at a time."""
        if self.grain is None:
            return 0
        itemsize = np.dtype(self.dtype).itemsize if self.dtype in np.sctypeDict else 8
        return itemsize * math.prod(map(min, self.grain, self.shape))

    def pieces(self, box: Box, limit: int) -> list[Box]:
        """Cut a box into pieces of about `limit` entries that are cheap to read."""
        if not self.first_mode_fastest:
            return tiles(box, limit, self.grain)
        grain = self.grain[::-1] if self.grain else None
        return [piece[::-1] for piece in tiles(box[::-1], limit, grain)]
