"""Sparse data among zeros, with some of its cells hidden, whether they are listed or not.

A mask would be as large as the dense tensor. Instead each index belongs to one of G groups, and a
cell is hidden if its indices' groups add up, modulo G, to one of the hidden remainders. A sum over
the hidden cells is then a cyclic convolution of the groups' own sums.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.sparse import Sparse
from mpiparo.kernels.packing import product_except, unpack
from mpiparo.rank1.target import Contractible


@dataclass(frozen=True, eq=False, kw_only=True)
class Speckled(Sparse):
    """`groups` has each mode's indices' groups, and `hidden` is true at the hidden remainders.

    The listed values must be zero in hidden cells.
    """

    groups: Sequence[Array]
    hidden: Array
    has_hidden_cells = True

    @classmethod
    def of(cls, data: Sparse, groups: Sequence[Array], hidden: Array, covered: Array) -> Self:
        """The listed entries that are `covered` become like any other hidden zero."""
        data = data.reweighted(
            np.where(covered, 1, data.weighed(..., 1)) if data.is_weighted else None
        )
        own = {field.name: getattr(data, field.name) for field in fields(data)}
        own["observed"] = None if data.observed is None else data.observed | covered
        return cls(**own, groups=groups, hidden=hidden)

    def overlaps(self, vectors: Array) -> Array:
        spectra = [self._spectrum(n, p, p) for n, p in enumerate(unpack(vectors, self.shape))]
        by_remainder = np.fft.irfft(product_except(spectra), len(self.hidden), axis=1)
        return by_remainder[:, ~self.hidden].sum(axis=1)

    def less(self, array: Contractible, weights: Array, parts: Sequence[Array]) -> Contractible:
        return _Refilled(super().less(array, weights, parts), self, weights, parts)

    def cell_sums(self, parts: Sequence[Array], mode: int) -> Array:
        spectra = [self._spectrum(n, p, np.ones((1, p.shape[-1]))) for n, p in enumerate(parts)]
        sums = self._by_group(spectra, mode, ~self.hidden)[..., 0].mT
        return np.maximum(sums, 0)[..., self._seats[mode][0]]

    def filling(
        self, weights: Array, parts: Sequence[Array], vectors: Sequence[Array]
    ) -> Iterator[Array]:
        """A sweep of contractions of some models' hidden cells, with `vectors` as they are then."""
        spectra = [self._spectrum(n, vectors[n], part) for n, part in enumerate(parts)]
        for mode, part in enumerate(parts):
            if mode:
                spectra[mode - 1] = self._spectrum(mode - 1, vectors[mode - 1], parts[mode - 1])
            factor = self._seated(mode, weights[..., None] * part)
            group, seat = self._seats[mode]
            found = self._by_group(spectra, mode, self.hidden) @ factor
            yield found.swapaxes(-3, -2)[..., group, seat]

    @functools.cached_property
    def _seats(self) -> list[tuple[Array, Array]]:
        """For each of this process's rows, its group and its number within that."""
        found = []
        for groups, rows in zip(self.groups, self.rows, strict=True):
            own = groups[rows.own]
            order, seats = np.argsort(own, kind="stable"), np.empty(len(own), np.intp)
            seats[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
            found.append((own, seats))
        return found

    def _seated(self, mode: int, part: Array) -> Array:
        """(…, R, I) as (…, G, R, seats), with zeros in the empty seats."""
        group, seat = self._seats[mode]
        table = np.zeros((*part.shape[:-1], len(self.hidden), seat.max(initial=0) + 1))
        table[..., group, seat] = part
        return table.swapaxes(-3, -2)

    def _spectrum(self, mode: int, left: Array, right: Array) -> Array:
        """The Fourier transform, over the groups, of their inner products: (…, G/2, K, R)."""
        products = self._seated(mode, left) @ self._seated(mode, right).mT
        return np.fft.rfft(self.add_rows(mode, np.ascontiguousarray(products)), axis=-3)

    def _by_group(self, spectra: list[Array], mode: int, chosen: Array) -> Array:
        """For each group of a mode, the others' products added up over the chosen remainders."""
        joint = np.fft.rfft(chosen)[:, None, None] * product_except(spectra, mode).conj()
        return np.fft.irfft(joint, len(chosen), axis=-3)


@dataclass(frozen=True, eq=False)
class _Refilled:
    """An array less a model, with the model put back in the hidden cells."""

    difference: Contractible
    tensor: Speckled
    weights: Array
    parts: Sequence[Array]

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        filling = self.tensor.filling(self.weights, self.parts, vectors)
        for contracted in self.difference.mttkrp_sweep(vectors):
            yield contracted + next(filling)
