"""A start for completion from few entries, where random vectors crowd onto single readings.

Two entries of one fibre give a product of their indices' rows. The sum of such products, without
the squares on its diagonal, has the factor's columns in its leading eigenvectors (Montanari and
Sun, "Spectral algorithms for tensor completion").
"""

import numpy as np

from mpiparo.arrays import Array, Shape
from mpiparo.formats.readers.memory import positions
from mpiparo.kernels.packing import pack, unpack
from mpiparo.tensors.sparse import Sparse

# Process 0 needs all entries, since those of a fibre may lie anywhere.
MOST_GATHERED = 2**23
_ITERATIONS = 12


def spectral_vectors(tensor: Sparse, values: Array, spare: Array) -> Array:
    """Packed unit vectors, from `values` at the entries' places and random vectors. Collective."""
    own = [tensor.indices(mode) for mode in range(len(tensor.shape))]
    shares = tensor.team.collect([*own, values / tensor.norm])
    return tensor.team.on_root(
        lambda: _leading(
            [np.concatenate(part) for part in zip(*shares, strict=True)], tensor.shape, spare
        )
    )


def _leading(columns: list[Array], shape: Shape, spare: Array) -> Array:
    from scipy.sparse import csr_array

    (*indices, values), found = columns, []
    for mode, start in enumerate(unpack(spare, shape)):
        others = positions(indices[:mode] + indices[mode + 1 :])
        _, fibres, counts = np.unique(others, return_inverse=True, return_counts=True)
        paired = counts[fibres] > 1
        rows, kept = indices[mode][paired], values[paired].astype(float)
        places = rows, np.cumsum(counts > 1)[fibres[paired]] - 1
        matrix = csr_array((kept, places), shape=(shape[mode], np.count_nonzero(counts > 1) or 1))
        squares, basis = np.bincount(rows, kept**2, shape[mode])[:, None], start.T[:, : shape[mode]]
        for _ in range(_ITERATIONS if len(kept) else 0):
            image = matrix @ (matrix.T @ basis) - squares * basis
            # The shift favours the positive eigenvalues, which are the factor's.
            basis = np.linalg.qr(image + 0.3 * np.linalg.norm(image[:, -1]) * basis)[0]
        found.append(np.vstack([basis.T, start[basis.shape[1] :]]))
    return pack(found)
