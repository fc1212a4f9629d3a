"""Reading a scheme's JSON, which is believed only after it has been proved again."""

import codecs
import json
import os
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.checks import as_path, listed, whole_number
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike
from mpiparo.formats.hdf5 import check_version
from mpiparo.formats.readers.detect import detect
from mpiparo.formats.readers.request import reading
from mpiparo.schemes.scheme import Scheme
from mpiparo.schemes.target import Target, sizes_for
from mpiparo.schemes.writing import FORMAT_VERSION, MARK

_FRACTION = re.compile(r"\s*[-+]?\d+(/0*[1-9]\d*)?\s*")
_HEAD_BYTES = 2**20


def is_scheme(path: object) -> bool:
    """Whether this is the path of a JSON object that is meant as a scheme, right or wrong."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):  # noqa: PTH113
        return False
    try:
        with Path(path).open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:
        return False
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = head.decode("utf-16" if wide else "utf-8-sig", "ignore")
    return text.lstrip().startswith("{") and bool(re.search(rf'"({MARK}|[uvw])"\s*:', text))


def load_scheme(path: PathLike) -> Scheme:
    """Read a scheme's JSON file, and verify it in exact arithmetic.

    Raises
    ------
    InputError
        If the file is damaged, or its scheme is wrong.
    """
    name = as_path("the scheme", path)
    detect(name)
    if not is_scheme(name):
        raise InputError(f"{name} holds no scheme. Give a .json file that `mpiparo scheme` wrote.")
    with reading(name):
        return from_json(Path(name).read_bytes(), name)


def from_json(text: str | bytes, name: str) -> Scheme:
    stored = json.loads(text)
    check_version(name, stored.get("format_version", 1), FORMAT_VERSION)
    try:
        u, v, w = (_rows(stored, key) for key in "uvw")
        scheme = Scheme(_target(stored, (len(u[0]), len(v[0]), len(w[0]))).entries, u, v, w)
        if stored.get("rank", scheme.rank) != scheme.rank:
            raise InputError(f"it has {scheme.rank} products but states another rank. Correct it.")
    except InputError as refusal:
        raise InputError(f"{name} fails verification: {refusal}") from refusal
    return scheme


def _rows(stored: dict[str, Any], key: str) -> list[Any]:
    rows = stored.get(key)
    if not (isinstance(rows, list) and rows and all(isinstance(row, list) and row for row in rows)):
        raise InputError(f"{key} is not a table. Give it a list of coefficients for each product.")
    return [
        [Fraction(x) if isinstance(x, str) and _FRACTION.fullmatch(x) else x for x in row]
        for row in rows
    ]


def _target(stored: dict[str, Any], shape: tuple[int, int, int]) -> Target:
    """Without a word on the tensor, it is the product of matrices that the rows' lengths imply."""
    if "tensor" in stored:
        return Target.of(np.array(stored["tensor"], float), "its tensor")
    sizes = listed(stored.get("sizes", sizes_for(shape))) or []
    if len(sizes) != 3:
        raise InputError('it does not say what it computes. Add three "sizes", or the "tensor".')
    return Target.of_product(*(whole_number("a matrix size", size, 1) for size in sizes))
