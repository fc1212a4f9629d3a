"""Formats that are read by their own libraries, which the extra `formats` installs."""

import contextlib
import importlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

from mpiparo.errors import InputError
from mpiparo.formats.readers.request import Request


@contextlib.contextmanager
def library(module: str, request: Request, kind: str) -> Iterator[Any]:
    """A format's module. If it fails, the file may well be healthy and merely beyond it."""
    try:
        imported = importlib.import_module(module)
        with warnings.catch_warnings(action="ignore"):
            yield imported
    except ImportError as error:
        raise InputError(
            f"{request.name} is {kind}, which needs {error.name or module}. "
            "Run `pip install 'mpiparo[formats]'`."
        ) from error
    except (InputError, MemoryError):
        raise
    # The libraries document no narrower set.
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".")[:200] or type(error).__name__
        if "imagecodecs" in cause or re.search("codec not available|unknown codec", cause, re.I):
            package = "imagecodecs" if "imagecodecs" in cause else "the package of that codec"
            raise InputError(
                f"{request.name} is {kind} with a codec that is not installed: {cause}. "
                f"Install {package} with pip."
            ) from error
        raise InputError(
            f"{request.name} is {kind} that {module.partition('.')[0]} cannot read: {cause}. "
            "Copy it again, or save the data alone as HDF5, .npy or CSV."
        ) from error
