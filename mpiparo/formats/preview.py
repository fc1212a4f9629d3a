"""A few lines on an open tensor, in which a wrong reading shows."""

import numpy as np

from mpiparo.formats.source import Source
from mpiparo.model import Axis

# A larger chunk would take too long to unpack for one of its entries.
_LARGEST_CHUNK = 2**24


def mode_rows(source: Source) -> dict[str, str]:
    """Each mode's size, name, and first and last labels, if any mode has such."""
    pairs = enumerate(zip(source.shape, source.axes, strict=False))
    return {f"mode {mode}": f"{axis.summary} ({size})" for mode, (size, axis) in pairs}


def examples(source: Source) -> list[tuple[list[str], float]]:
    """The first, a middle and the last entry, each at its labels or its indices."""
    if listing := source.listing:
        runs = sorted({0, listing.count // 2, listing.count - 1}) if listing.count else []
        parts = [listing.read(slice(k, k + 1)) for k in runs]
        found = [([int(i[0]) for i in indices], values.flat[0]) for indices, values in parts]
    elif source.chunk_bytes <= _LARGEST_CHUNK:
        places = sorted({tuple((size - 1) * k // 2 for size in source.shape) for k in range(3)})
        found = [([*at], source.read(tuple(slice(i, i + 1) for i in at)).flat[0]) for at in places]
    else:
        return []
    axes = source.axes or (Axis(),) * len(source.shape)
    return [
        (
            [f"{i if a.values is None else a.values[i]}" for a, i in zip(axes, at, strict=True)],
            float(value),
        )
        for at, value in found
    ]


def in_words(found: list[tuple[list[str], float]]) -> str:
    shown = (
        f"{'missing' if np.isnan(value) else f'{value:.6g}'} at ({', '.join(at)})"
        for at, value in found
    )
    return "; ".join(shown)
