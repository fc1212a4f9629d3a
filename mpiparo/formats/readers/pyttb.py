"""The .npz and .mat files of pyttb's binary exports, whose `header` names what they hold."""

from collections.abc import Callable, Collection

import numpy as np

from mpiparo.arrays import Array
from mpiparo.formats.readers.listed import check_inside, listed_source
from mpiparo.formats.readers.request import Request, not_a_tensor
from mpiparo.formats.source import Source


def exported_source(
    names: Collection[str], load: Callable[[str], Array], request: Request
) -> Source | None:
    """A sparse tensor; None for any other file, or if the user has chosen an array of it."""
    if request.dataset is not None:
        return None
    if {"weights", "factor_matrix_0"} <= set(names):
        raise not_a_tensor(request.name)
    if not {"subs", "vals", "shape"} <= set(names):
        return None
    shape = tuple(map(int, load("shape").ravel()))
    subs = load("subs").reshape(-1, len(shape)).T.astype(np.intp)
    base = int(not (subs == 0).any())
    check_inside([*subs - base], shape, request.name)
    notes = (f"Indices were counted from {base}.",)
    entries = [*subs - base], load("vals").ravel()
    return listed_source(request, shape, entries, "pyttb sptensor", notes=notes)
