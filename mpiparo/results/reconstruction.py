"""A model as a full tensor, alone or combined with the data. Collective."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path, PurePath

import numpy as np

from mpiparo.arrays import Array, Box, Shape, format_bytes, format_shape, within
from mpiparo.checks import as_path, hdf5_path
from mpiparo.data.grid import balanced_grid
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike
from mpiparo.formats.tensor_file import Spread
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.model import Model
from mpiparo.objective.losses.squares import Loss
from mpiparo.parallel.team import Team


def tensor_path(path: object) -> str:
    """A name that suits a tensor."""
    name = as_path("the output", path)
    return name if PurePath(name).suffix.lower() == ".npy" else hdf5_path(name, " or .npy")


def check_range(size: float, dtype: str) -> None:
    """Refuse to write entries of about this size as infinities, or as zeros."""
    limits = np.finfo(dtype)
    if dtype == "float32" and size and not float(limits.tiny) <= size <= float(limits.max):
        raise InputError(f"values near {size:.0e} do not fit in float32. Use --dtype float64.")


def check_room(path: PathLike, shape: Shape, dtype: str, remedy: str) -> None:
    """Refuse a tensor that is larger than the whole disk; a mere lack of room shows later."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > shutil.disk_usage(Path(path).absolute().parent).total:
        raise InputError(
            f"the full {format_shape(shape)} tensor would take {format_bytes(min(size, 2**1000))}, "
            f"more than the disk of {path} holds. {remedy}"
        )


def entry_bound(model: Model) -> float:
    """No entry of the model is larger."""
    peaks = [np.abs(factor).max(axis=0) for factor in model.factors]
    return float(np.abs(model.weights) @ np.prod(peaks, axis=0))


def spread_over(
    team: Team, shape: tuple[int, ...], dtype: str, values: Callable[[Box], Array]
) -> Spread:
    """A tensor of which each process computes one block."""
    return Spread(shape, dtype, balanced_grid(shape, team.size).box(team.index), values)


def model_entries(model: Model, preprocessing: Preprocessing, box: Box) -> Array:
    return preprocessing.restore(full_tensor(model.weights, model.factors, box), box)


def combined_entries(
    model: Callable[[Box], Array], loss: Loss, tensor: TensorData, residual: bool, box: Box
) -> Array:
    """The data less the model, with NaN in the gaps; or the data, with the model in the gaps."""
    fitted, measured = loss.expected(model(box)), tensor.values(within(box, tensor.box))
    return measured - fitted if residual else np.where(np.isnan(measured), fitted, measured)
