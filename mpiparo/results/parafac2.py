"""What a PARAFAC2 fit returns."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from mpiparo.analysis.projection import Projection
from mpiparo.analysis.slice_projection import project_slices
from mpiparo.arrays import Array
from mpiparo.checks import as_path
from mpiparo.errors import InputError, extra
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, replacing
from mpiparo.formats.models import only_for_cp
from mpiparo.model import Axis, Model
from mpiparo.naming import Mode
from mpiparo.parallel.team import private_team
from mpiparo.results import loadings
from mpiparo.results.record import frame_of, joined_axis
from mpiparo.results.result import Result
from mpiparo.solvers.parafac2.models import polar

_READING = ("dataset", "modes", "read_as", "absent", "duplicates", "missing_value", "exclude")


def _refusing(name: str) -> Any:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise only_for_cp(f"`{name}`")

    refuse.__doc__ = "Refused, since it needs a CP model."
    return refuse


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Parafac2Result(Result):
    """A fitted PARAFAC2 model: slice k is profiles[k] · diag(weights · scores[k]) · loadingsᵀ.

    Attributes
    ----------
    factors
        The scores (samples, R), the matrix B (R, R) and the loadings (columns, R), with unit
        columns. Modes are numbered in this order, whatever the input's was.
    profiles
        P_k B for each sample: (rows, R), with unit columns, and NaN in rows without readings.
    profile_axes
        The labels of each sample's rows.

    The other attributes are those of `Result`.
    """

    to_array, at, aligned, fmax, to_pyttb = map(
        _refusing, ("to_array", "at", "aligned", "fmax", "to_pyttb")
    )

    def to_slices(self) -> list[Array]:
        """The model of each sample, as rows by columns, with values in the gaps too."""
        scores, _, columns = self.factors
        return [
            (f * own) @ columns.T
            for f, own in zip(self.profiles, scores * self.weights, strict=True)
        ]

    def to_pandas(self) -> dict[str, Any]:
        """As for CP. The table of the mode that shifts has a row for each row of each sample."""
        pd, frames = extra("pandas", "tables", "a table"), super().to_pandas()
        samples, rows, _ = loadings.mode_keys(self)
        lengths, stacked = [len(own) for own in self.profiles], self._stacked()
        (inner,) = loadings.as_frames(stacked, stacked.factors).values()
        index = [frames[samples].index.repeat(lengths), inner.index.rename(rows)]
        return frames | {rows: inner.set_axis(pd.MultiIndex.from_arrays(index))}

    def to_tensorly(self) -> Any:
        """A TensorLy `Parafac2Tensor`."""
        from tensorly.parafac2_tensor import Parafac2Tensor

        bases = [polar(np.nan_to_num(own) @ self.factors[1].T) for own in self.profiles]
        return Parafac2Tensor((self.weights, self.factors, bases))

    def export(self, path: PathLike, format: str | None = None) -> None:
        """Write one CSV table of the weights, the scores, the profiles and the loadings."""
        if (format or Path(as_path("the output", path)).suffix[1:].lower()) != "csv":
            raise only_for_cp("any export but CSV")
        samples, columns = (loadings.labels_of(self, mode).tolist() for mode in (0, 2))
        owners = np.repeat(np.array(samples, object), [len(own) for own in self.profiles])
        rows = loadings.labels_of(stacked := self._stacked(), 0).tolist()
        parts = {
            "weight": ([""], [""], self.weights[None]),
            "score": (samples, [""] * len(samples), self.factors[0]),
            "profile": (owners, rows, stacked.factors[0]),
            "loading": ([""] * len(columns), columns, self.factors[2]),
        }
        with replacing(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerow(
                ["part", "sample", "label", *(f"component_{r}" for r in range(self.rank))]
            )
            csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
                [part, inert(sample), inert(label), *row.tolist()]
                for part, own in parts.items()
                for sample, label, row in zip(*own, strict=True)
            )

    def project(self, new: object, mode: Mode = 0, **keywords: Any) -> Projection:
        """Scores and profiles for new samples, or for one matrix, with A and B as they are.

        It takes the keywords that read the data, `exclude` and `comm`.
        """
        given = {name: value for name, value in keywords.items() if value is not None}
        comm, frame = given.pop("comm", None), frame_of(self)
        if others := [name for name in given if name not in _READING]:
            raise only_for_cp(f"--{others[0].replace('_', '-')}")
        if frame.number("--mode", mode):
            raise InputError("the samples of a PARAFAC2 result are its mode 0. Leave out --mode.")
        with private_team(comm) as world:
            return project_slices(self, frame, self.options, self.relative_error, new, given, world)

    def _stacked(self) -> Model:
        """All profiles on top of one another, under their rows' labels."""
        axis = joined_axis(self.profile_axes, self.profiles)
        if axis.values is None:
            counts = [np.arange(len(own)) for own in self.profiles]
            axis = Axis(axis.name, np.concatenate(counts))
        return Model(self.weights, [np.vstack(self.profiles)], (axis,))


def as_public(fields: dict[str, Any]) -> Result:
    """The kind of result that a file's fields are those of."""
    return (Parafac2Result if "profiles" in fields else Result)(**fields)
