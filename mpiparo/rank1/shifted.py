"""The tensor of a PARO subproblem: a residue that all components share, plus one rank-1 term.

Contracting w x_0 ∘ … ∘ x_{N-1} with every vector u_m but the n-th gives w ∏_{m≠n} ⟨x_m, u_m⟩ x_n,
so the term adds only inner products to the contraction of the residue, and is never formed.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.rank1.target import Target
from mpiparo.rank1.vectors import dot


class Shifted:
    """The `Target` scale · residue + weight · x_0 ∘ … ∘ x_{N-1}, with one term per problem.

    `scale` has shape (B, K or 1), `weights` (B, K), and `vectors[n]`, the x_n, (B, K, I_n).
    """

    def __init__(
        self, residue: Target, scale: Array, weights: Array, vectors: Sequence[Array]
    ) -> None:
        self._residue = residue
        self._scale = scale[..., None]
        self._weights = weights[..., None]
        self._own = tuple(vectors)

    def mttkrp_sweep(self, vectors: Sequence[Array]) -> Iterator[Array]:
        """See `Target.mttkrp_sweep`."""
        own, last = self._own, len(self._own) - 1
        # ahead[n] is the weight times the inner products of the modes after n.
        ahead = [self._weights]
        for mode in range(last, 0, -1):
            ahead.insert(0, ahead[0] * dot(own[mode], vectors[mode]))
        behind = None
        for mode, contracted in enumerate(self._residue.mttkrp_sweep(vectors)):
            contracted *= self._scale
            contracted += own[mode] * (ahead[mode] if behind is None else ahead[mode] * behind)
            yield contracted
            if mode < last:
                inner = dot(own[mode], vectors[mode])
                behind = inner if behind is None else behind * inner

    def project(self, pairs: Sequence[Array]) -> Array:
        """See `Target.project`."""
        projected = self._residue.project(pairs)
        batch = projected.shape[:2]
        term = self._weights
        for own, pair in zip(self._own, pairs, strict=True):
            inner = np.vecdot(pair, own[:, :, None])
            term = (term[..., None] * inner[:, :, None]).reshape(*batch, 2 * term.shape[-1])
        return (self._scale * projected.reshape(term.shape) + term).reshape(projected.shape)
