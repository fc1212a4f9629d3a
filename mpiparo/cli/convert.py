"""The convert command: any input, as a file that every process can read in parts."""

import functools
import math
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from mpiparo.api.correct_eems import correct_eems
from mpiparo.arrays import Array, Box, format_shape, within
from mpiparo.checks import hdf5_path
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import READING, given, keywords_for
from mpiparo.cli.running import check_output
from mpiparo.data.distribution import distribute
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import Job, dense_job
from mpiparo.data.options import DataOptions
from mpiparo.data.tensor import TensorData
from mpiparo.errors import DataWarning
from mpiparo.formats.files import check_writable
from mpiparo.formats.readers.hdf5.sparse import DISTINCT
from mpiparo.formats.tensor_file import Spread, write_listed, write_tensor
from mpiparo.model import Axis
from mpiparo.parallel.team import ALONE
from mpiparo.results.reconstruction import check_range, spread_over, tensor_path


def convert(arguments: Namespace, console: Console) -> Exit:
    world, output = console.world, arguments.output
    how = given(arguments, *READING, "mask", "missing_value", "dtype", "storage", "memory")
    data = DataOptions(arguments.input, **how)
    world.on_root(
        lambda: check_writable(tensor_path(output), replace=arguments.force, keep=data.paths)
    )
    with distribute(data, world, functools.partial(_job, output)) as distributed:
        tensor, axes = distributed.tensor, distributed.axes
        with world.together():
            check_range(math.ldexp(tensor.norm, tensor.exponent), data.dtype)
        entries = functools.partial(_entries, tensor)
        if tensor.is_listed:
            _write_sparse(output, tensor, axes, data.dtype)
        else:
            write_tensor(output, world, spread_over(world, tensor.shape, data.dtype, entries), axes)
    console.warn(*distributed.warnings)
    if axes and output.lower().endswith(".npy"):
        console.warn("a .npy file keeps no names or labels. End the name in .h5 to keep them.")
    console.say(f"Saved a {format_shape(tensor.shape)} tensor in {output}.")
    facts = {
        "shape": tensor.shape,
        "mode_names": [axis.name for axis in axes] or [None] * len(tensor.shape),
        "notes": distributed.notes,
        "warnings": distributed.warnings,
    }
    console.answer(facts | {"output": output})
    return Exit.FINISHED


def eem(arguments: Namespace, console: Console) -> Exit:
    def correct() -> tuple[dict[str, Any], str]:
        check_output(arguments)
        path = hdf5_path(arguments.output, "")
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as raised:
            tensor = correct_eems(arguments.input, **keywords_for(correct_eems, arguments))
        spread = spread_over(ALONE, tensor.shape, "float64", tensor.values.__getitem__)
        write_tensor(path, ALONE, spread, tensor.axes)
        doubts = [str(each.message) for each in raised or ()]
        return {"shape": tensor.shape, "notes": tensor.notes, "warnings": doubts}, repr(tensor)

    facts, text = console.world.on_root(correct)
    console.say(text)
    console.warn(*facts["warnings"])
    console.say_saved(arguments.output)
    console.answer(facts | {"output": arguments.output})
    return Exit.FINISHED


def _job(output: str, frame: Frame) -> Job:
    if output.lower().endswith(".npy"):
        return dense_job(frame.shape, 1, "a .npy file", streams=True)
    return Job(shape=frame.shape, rank=1, residue=False)


def _write_sparse(output: str, tensor: TensorData, axes: tuple[Axis, ...], dtype: str) -> None:
    def column(values: Array, dtype: str) -> Spread:
        return Spread(
            tensor.grid.shape, dtype, tensor.box, lambda box: values[within(box, tensor.box)]
        )

    values, kind = _entries(tensor, tensor.box), "int32" if max(tensor.shape) < 2**31 else "int64"
    columns = [column(index, kind) for index in tensor.places(np.ones(len(values), bool))]
    attributes = {
        "shape": tensor.shape,
        DISTINCT: tensor.grid.shape[0],
        "absent": "zero" if tensor.has_implicit_cells else "missing",
        "has_gaps": bool(tensor.team.largest(int(np.isnan(values).sum()))[0]),
    }
    write_listed(output, tensor.team, [*columns, column(values, dtype)], attributes, axes)


def _entries(tensor: TensorData, box: Box) -> Array:
    return tensor.values(within(box, tensor.box))
