"""Stored results, and the tensors that they stand for."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import DTypeLike

from mpiparo.analysis.ranks import RankSummary
from mpiparo.checks import as_path
from mpiparo.data.distribution import distribute, surroundings
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import Job, dense_job
from mpiparo.data.options import DataOptions
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike, check_writable, paths_in
from mpiparo.formats.hints import Hints, Words
from mpiparo.formats.tensor_file import write_tensor
from mpiparo.parallel.team import private_team
from mpiparo.results.entries import write_entries
from mpiparo.results.origin import Origin
from mpiparo.results.parafac2 import as_public
from mpiparo.results.place_files import places_in
from mpiparo.results.reconstruction import (
    check_range,
    check_room,
    combined_entries,
    entry_bound,
    model_entries,
    spread_over,
    tensor_path,
)
from mpiparo.results.result import Result, Scan
from mpiparo.results.result_file import read_result
from mpiparo.results.scan_file import model_path, read_table, scan_folder


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` or the command line wrote, in this or an earlier release."""
    return as_public(read_result(path))


def load_scan(path: PathLike) -> Scan:
    """Read the folder that `scan` wrote."""
    if (folder := scan_folder(as_path("the scan", path))) is None:
        raise InputError(f"{path} holds no scan. Give a folder that `scan -o` wrote.")
    table = read_table(folder, RankSummary)
    return Scan(results={r.rank: load(model_path(folder, r.rank)) for r in table["rows"]}, **table)


def reconstruct(
    model: object,
    path: PathLike,
    *,
    residual: object = None,
    fill: object = None,
    at: object = None,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    absent: str | None = None,
    duplicates: str | None = None,
    mask: object = None,
    missing_value: float | None = None,
    exclude: object = None,
    storage: str = "auto",
    memory: float | str | None = None,
    dtype: DTypeLike = "float64",
    force: bool = False,
    comm: Any = None,
) -> None:
    """Write a model as a full tensor, each process its own block. See also `Result.to_array`.

    Parameters
    ----------
    model
        A result, another package's model, or a file of either.
    path
        Gets NumPy's format if it ends in .npy, and otherwise HDF5 with the dataset /tensor.
    residual
        The data. Write it less the model, with NaN where it is missing.
    fill
        The data. Write it as it is, with the model's values where it is missing.
    at
        Write only some entries: as for `Result.at`, or a table of labels or indices, or any
        input that lists entries. `path` gets their values, in the same order, if it ends in .npy,
        and otherwise CSV with their indices or labels too.
    force
        Replace an existing file.

    The data is read and cut as a result's own was. The other arguments are those of `decompose`,
    and replace what the result remembers.
    """
    # `dtype` is the output's.
    data = DataOptions.among(
        locals() | {"dtype": "float64"}, fill if residual is None else residual
    )
    with private_team(comm) as world:
        if world.broadcast(at is not None):
            world.on_root(lambda: _write_entries(model, path, at, data, force))
            return

        def prepare() -> tuple[Origin, str, bool, bool]:
            if residual is not None and fill is not None:
                raise InputError("--residual and --fill exclude each other. Give one of them.")
            reading = dataset, modes, read_as, mask, missing_value, exclude, absent, duplicates
            if data.tensor is None and any(keyword is not None for keyword in reading):
                raise InputError("there is no data to read so. Add --residual DATA or --fill DATA.")
            check_writable(
                tensor_path(path), replace=force, keep=data.paths + DataOptions(model).paths
            )
            precision = DataOptions(None, dtype=dtype).checked().dtype
            origin = Origin.of(model)
            remedy = "Ask for the entries that you need, with --at."
            check_room(path, origin.model.shape, precision, remedy)
            check_range(entry_bound(origin.model), precision)
            return origin, precision, data.tensor is not None, residual is not None

        origin, precision, with_data, subtract = world.on_root(prepare)
        found = origin.model
        fitted = functools.partial(model_entries, found, origin.frame.preprocessing)
        spread = functools.partial(spread_over, world, found.shape, precision)
        if not with_data:
            with surroundings(world):
                write_tensor(path, world, spread(fitted), found.axes)
            return

        def job(frame: Frame) -> Job:
            return dense_job(frame.shape, 1, "--residual" if subtract else "--fill", streams=True)

        with distribute(dataclasses.replace(data, like=origin.frame), world, job) as distributed:
            with world.together():
                check_range(
                    math.ldexp(distributed.tensor.norm, distributed.tensor.exponent), precision
                )
            entries = functools.partial(
                combined_entries, fitted, origin.loss, distributed.tensor, subtract
            )
            write_tensor(path, world, spread(entries), found.axes or distributed.axes)


def _write_entries(
    model: object, path: PathLike, at: object, data: DataOptions, force: bool
) -> None:
    if any(
        given is not None for given in (data.tensor, data.mask, data.missing_value, data.exclude)
    ):
        raise InputError("--at takes no data to compare with. Leave out --at, or that data.")
    keep = DataOptions(model).paths + (
        [] if isinstance(at, list | tuple | Mapping) else paths_in(at)
    )
    check_writable(as_path("the output", path), replace=force, keep=keep)
    origin = Origin.of(model)
    dates = [word for word in origin.frame.reading.get("read_as", ()) if word.endswith("-first")]
    hints = Hints.of(data.modes, data.read_as or dates or None, None, data.duplicates)
    places = places_in(at, origin.frame, data.dataset, hints)
    write_entries(path, origin.frame, places, places.values(origin.model, origin.frame))
