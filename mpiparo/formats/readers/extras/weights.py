"""safetensors, in which neural networks keep their weights."""

import importlib
from contextlib import ExitStack

import numpy as np

from mpiparo.formats.readers.extras import library
from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Entry, Request
from mpiparo.formats.source import Source


def open_safetensors(request: Request, stack: ExitStack) -> Source:
    """Load one array. A network's layers are no samples, however they are named."""
    with library("safetensors", request, "a safetensors file") as safetensors:
        file = stack.enter_context(safetensors.safe_open(request.name, framework="np"))
        parts = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
        entries = {
            name: Entry(tuple(own.get_shape()), np.dtype(float)) for name, own in parts.items()
        }
        name, notes = request.choose(entries)
        request.check_fits(entries[name].shape, 4)
        if parts[name].get_dtype() != "BF16":
            return array_source(file.get_tensor(name), "safetensors", dataset=name, notes=notes)
        # NumPy knows bfloat16 only once this is imported.
        importlib.import_module("ml_dtypes")
        values = file.get_tensor(name).astype(np.float32)
        return array_source(values, "safetensors", dataset=name, notes=notes)
