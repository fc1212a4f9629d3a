"""Loops that Numba compiles, for large jobs. The callers have the same arithmetic in NumPy."""

import functools
import importlib
import os
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from mpiparo.arrays import Array

# Loading Numba takes most of a second, which a smaller job would not win back.
LEAST_WORK = 2**23


def compiled(multiplications: float) -> ModuleType | None:
    """The module of the loops, if they are installed, allowed, and worth it for such work."""
    if multiplications < LEAST_WORK or os.environ.get("MPIPARO_COMPILED") == "0":
        return None
    return _loops()


def alike(arrays: Sequence[Array]) -> tuple[Array, ...]:
    """As a loop takes several: of one type, one order, and none of them read-only."""
    dtype = np.result_type(*arrays)
    return tuple(np.require(array, dtype, ["C", "W"]) for array in arrays)


@functools.cache
def _loops() -> ModuleType | None:
    try:
        return importlib.import_module(f"{__name__}.loops")
    # Numba may also be unsuited to this NumPy, or too large for the address space.
    except (ImportError, OSError):
        return None
