"""Listing the matrices in a MAT-file of version 4, which SciPy reads."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.formats.readers.matlab.variable import Variable, Variables
from mpiparo.formats.readers.request import Entry


def list_variables(path: str) -> Variables:
    """Every matrix in the file. All are loaded: the format is from a time of small files."""
    import scipy.io

    with Path(path).open("rb") as file:
        contents = scipy.io.loadmat(file)
    return {
        name: Variable(Entry(value.shape, value.dtype), functools.partial(_dense, value))
        for name, value in contents.items()
        if hasattr(value, "shape")
    }


def _dense(value: Any) -> Array:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)
