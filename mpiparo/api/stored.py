"""Stored results, and the tensors that they stand for."""

import functools
import math
import os
from typing import Any

from numpy.typing import DTypeLike

from mpiparo.analysis.ranks import RankSummary
from mpiparo.arrays import Shape
from mpiparo.checks import as_path
from mpiparo.data.distribution import distribute, surroundings
from mpiparo.data.layouts import Job, dense_job
from mpiparo.data.options import DataOptions
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.errors import InputError
from mpiparo.fitting.options import check_model_shape
from mpiparo.formats.files import PathLike, check_writable
from mpiparo.formats.hints import Hints, Words
from mpiparo.formats.models import read_model
from mpiparo.formats.tensor_file import write_tensor
from mpiparo.kernels.rebuild import entries_at
from mpiparo.model import Model
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.squares import SQUARES, Loss
from mpiparo.parallel.team import private_team
from mpiparo.results.entries import write_entries
from mpiparo.results.places import places_in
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
from mpiparo.results.result_file import is_result, read_result
from mpiparo.results.scan_file import model_path, read_table, scan_folder


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` or the command line wrote, in this or an earlier release."""
    return Result(**read_result(path))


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
        Write only some entries: (n, N) indices from 0, or a table of labels or indices, or any
        input that lists entries. `path` gets their values, in the same order, if it ends in .npy,
        and otherwise CSV with their indices or labels too.
    force
        Replace an existing file.

    The other arguments are those of `decompose`.
    """
    # `dtype` is the output's.
    data = DataOptions.among(
        locals() | {"dtype": "float64"}, fill if residual is None else residual
    )
    with private_team(comm) as world:
        if world.broadcast(at is not None):
            world.on_root(lambda: _write_entries(model, path, at, data, force))
            return

        def prepare() -> tuple[Model, str, bool, bool]:
            if residual is not None and fill is not None:
                raise InputError("--residual and --fill exclude each other. Give one of them.")
            reading = dataset, modes, read_as, mask, missing_value, exclude, absent, duplicates
            if data.tensor is None and any(keyword is not None for keyword in reading):
                raise InputError("there is no data to read so. Add --residual DATA or --fill DATA.")
            check_writable(
                tensor_path(path), replace=force, keep=data.paths + DataOptions(model).paths
            )
            precision = DataOptions(None, dtype=dtype).checked().dtype
            found = with_axes(model)
            check_room(path, found.shape, precision)
            check_range(entry_bound(found), precision)
            return found, precision, data.tensor is not None, residual is not None

        found, precision, with_data, subtract = world.on_root(prepare)
        loss, preprocessing = world.on_root(lambda: fitted_under(model))
        fitted = functools.partial(model_entries, found, preprocessing)
        spread = functools.partial(spread_over, world, found.shape, precision)
        if not with_data:
            with surroundings(world):
                write_tensor(path, world, spread(fitted), found.axes)
            return

        def job(shape: Shape) -> Job:
            check_model_shape(found, shape, "the result")
            return dense_job(shape, 1, "--residual" if subtract else "--fill")

        with distribute(data, world, job) as distributed:
            with world.together():
                check_range(
                    math.ldexp(distributed.tensor.norm, distributed.tensor.exponent), precision
                )
            entries = functools.partial(
                combined_entries, fitted, loss, distributed.tensor, subtract
            )
            write_tensor(path, world, spread(entries), found.axes or distributed.axes)


def _write_entries(
    model: object, path: PathLike, at: object, data: DataOptions, force: bool
) -> None:
    if any(
        given is not None for given in (data.tensor, data.mask, data.missing_value, data.exclude)
    ):
        raise InputError("--at takes no data to compare with. Leave out --at, or that data.")
    keep = DataOptions(at).paths + DataOptions(model).paths
    check_writable(as_path("the output", path), replace=force, keep=keep)
    found, hints = with_axes(model), Hints.of(data.modes, data.read_as, None, data.duplicates)
    places = places_in(at, found, data.dataset, hints)
    values = entries_at(found.weights, found.factors, places)
    write_entries(path, found, places, fitted_under(model)[1].restore_at(values, places))


def fitted_under(model: object) -> tuple[Loss, Preprocessing]:
    """The loss and the preprocessing of a result; least squares and none for any other model."""
    if isinstance(model, str | os.PathLike) and is_result(model):
        model = load(model)
    if not isinstance(model, Result):
        return SQUARES, Preprocessing()
    return as_loss(model.options.get("loss", "squares")), Preprocessing(model.offsets, model.scales)


def with_axes(model: object) -> Model:
    """Any model, with the names and labels of its modes if it is a result."""
    if isinstance(model, str | os.PathLike) and is_result(model):
        model = load(model)
    weights, factors = read_model(model)
    return Model(weights, factors, model.axes if isinstance(model, Model) else ())
