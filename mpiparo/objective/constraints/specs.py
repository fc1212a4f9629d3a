"""Constraints as users state them, and what those mean for a tensor's modes."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from mpiparo.arrays import Array, format_shape
from mpiparo.axes import are_same
from mpiparo.checks import one_of, real_number
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError
from mpiparo.formats.readers.dates import seconds_along
from mpiparo.naming import Mode, as_mode
from mpiparo.objective.constraints import Constraint, Constraints
from mpiparo.objective.constraints.fixed import FixedColumns
from mpiparo.objective.constraints.lasso import Lasso
from mpiparo.objective.constraints.nonnegative import Nonnegative
from mpiparo.objective.constraints.orthogonal import Orthogonal
from mpiparo.objective.constraints.smooth import Smoothed
from mpiparo.objective.constraints.sparse import Few
from mpiparo.objective.constraints.tied import TiedMode
from mpiparo.objective.constraints.unimodal import Unimodal

WORDS = ("nonneg", "unimodal", "orthogonal")
UNITS = ("data", "preprocessed")


@dataclass(frozen=True)
class Smooth:
    """A penalty on the second derivative of a mode's columns, along the mode's own axis.

    Attributes
    ----------
    strength
        Whittaker's λ, for an axis with a mean step of 1. It smooths over about λ^¼ steps.
    """

    strength: float = 1.0

    def __post_init__(self) -> None:
        real_number("the strength of Smooth", self.strength, 0)

    def __str__(self) -> str:
        return f"smooth:{float(self.strength)!r}"


@dataclass(frozen=True)
class Sparse:
    """Zeros in each of a mode's columns. The other entries are not shrunk.

    Attributes
    ----------
    share
        At least this share of each column is zero, but never all of it.
    """

    share: float = 0.5

    def __post_init__(self) -> None:
        if real_number("the share of Sparse", self.share, 0) >= 1:
            raise InputError(
                f"the share of Sparse is {self.share}. Give the share of zeros, such as 0.8."
            )

    def __str__(self) -> str:
        return f"sparse:{float(self.share)!r}"


@dataclass(frozen=True)
class L1:
    """A penalty on the L1 norm of a mode's columns (a lasso), which makes small entries zero.

    Attributes
    ----------
    strength
        A column's entries shrink by about this many times their mean magnitude, in any units.
    """

    strength: float = 0.5

    def __post_init__(self) -> None:
        real_number("the strength of L1", self.strength, 0)

    def __str__(self) -> str:
        return f"l1:{float(self.strength)!r}"


@dataclass(frozen=True)
class Tied:
    """A mode that has the same factor as another, as in a covariance or an undirected network.

    Attributes
    ----------
    mode
        The other mode, by name or number. A constraint on either holds for both.
    """

    mode: Mode

    def __post_init__(self) -> None:
        as_mode("the mode of Tied", self.mode)

    def __str__(self) -> str:
        return f"tied:{self.mode}"


@dataclass(frozen=True, eq=False)
class Fixed:
    """Columns of a mode's factor that are known, but for their lengths.

    Attributes
    ----------
    matrix
        An array or a file, with a row for each index of the mode. Its columns are those of the
        first components, in that order. A column of NaN is left to the fit. Rows that have labels
        must have the data's. Those of excluded slices may be among them.
    units
        "data" if the columns are like the data as it was read, and so must be centred and scaled
        with it; or "preprocessed". The default is the latter, with a warning where it matters.
    """

    matrix: Any
    units: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.units is not None:
            one_of("the units of Fixed", self.units, UNITS)


@dataclass(frozen=True, eq=False)
class Known:
    """A `Fixed` that has been read. `labels` are those of its rows, if it had any.

    `doubtful` labels are from a table's first column, which might be a known column instead.
    """

    columns: Array
    labels: Array | None = None
    doubtful: bool = False
    units: str | None = None

    def __str__(self) -> str:
        units = " in the data's units" * (self.units == "data")
        return f"fixed:{self.columns.shape[1]} columns{units} ({_digest(self.columns)})"


# Those that need no reading.
Stated: TypeAlias = Smooth | Sparse | L1 | Tied
ConstraintSpec: TypeAlias = str | Stated | Known
ConstraintSpecs: TypeAlias = Mapping[int, Sequence[ConstraintSpec]]


# The constraints that take a number; and what summaries call those that are penalties.
NUMERIC: dict[str, type[Smooth | Sparse | L1]] = {"smooth": Smooth, "sparse": Sparse, "l1": L1}
PENALTIES = {"smooth": "roughness", "l1": "L1"}


def kind_of(spec: ConstraintSpec) -> str:
    return str(spec).partition(":")[0]


def resolved(
    specs: ConstraintSpecs, nonneg: Sequence[int], frame: Frame, rank: int, share: float = 1.0
) -> Constraints:
    """Each mode's constraint. Those that do not suit the data are refused.

    Penalties are multiplied by the `share` of the entries that are observed, as the loss is.
    """
    rules = []
    for mode in range(len(frame.shape)):
        own = {kind_of(w): w for w in (*specs.get(mode, ()), *["nonneg"] * (mode in nonneg))}
        rules.append(_Mode(frame, mode, rank).constraint(own, share))
    return tuple(rules)


def of_unstated_units(specs: ConstraintSpecs, frame: Frame) -> list[str]:
    """Warnings, where preprocessing has changed a mode that has fixed columns."""
    return [
        f"the fixed factor of mode {mode} was taken to be preprocessed already, although {step} "
        "changes that mode. If it is in the data's own units, as measured spectra are, give "
        "Fixed(..., units='data') or add units:data to --constrain; otherwise units:preprocessed."
        for mode, own in specs.items()
        if (step := frame.preprocessing.changes(mode))
        and any(isinstance(spec, Known) and spec.units is None for spec in own)
    ]


def smooth_axes(specs: ConstraintSpecs, frame: Frame) -> dict[str, str]:
    """A fingerprint of the steps along each smooth mode, on which its penalty depends."""
    found = {}
    for mode, own in specs.items():
        if any(isinstance(spec, Smooth) for spec in own) and frame.shape[mode] > 2:
            places = _Mode(frame, mode, 1).places("smooth")
            spans = (places - places[0]) / (places[-1] - places[0])
            found[str(mode)] = _digest(np.round(spans, 9) + 0.0)
    return found


def _digest(values: Array) -> str:
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:12]


@dataclass(frozen=True)
class _Mode:
    frame: Frame
    number: int
    rank: int

    @property
    def size(self) -> int:
        return self.frame.shape[self.number]

    def constraint(self, specs: dict[str, Any], share: float) -> Constraint:
        rule = self._shape(specs)
        if "smooth" in specs and self.size > 2 and specs["smooth"].strength:
            rule = Smoothed.along(self.places("smooth"), share * specs["smooth"].strength, rule)
        if "l1" in specs and specs["l1"].strength:
            rule = Lasso(share * specs["l1"].strength / self.size, rule.signed)
        if "fixed" in specs:
            rule = FixedColumns(
                self._known(specs["fixed"], "nonneg" in specs), rule, rule.penalised
            )
        if "tied" in specs:
            rule = TiedMode(specs["tied"].mode, rule, rule.signed, rule.penalised)
        return rule

    def _shape(self, specs: dict[str, Any]) -> Constraint:
        nonneg = "nonneg" in specs
        if "orthogonal" in specs:
            if self.rank > self.size:
                raise InputError(
                    f"mode {self.number} has {self.size} indices, and so cannot have {self.rank} "
                    "orthogonal columns. Lower the rank, or constrain another mode."
                )
            return Orthogonal()
        if "unimodal" in specs:
            self.places("unimodal")
            return Unimodal(nonneg)
        if "sparse" in specs:
            zeros = math.ceil(specs["sparse"].share * self.size - 1e-9)
            return Few(max(1, self.size - zeros), signed=not nonneg)
        return Nonnegative() if nonneg else Constraint()

    def places(self, kind: str) -> Array:
        """Where the indices lie: at the axis's numbers or dates, or else evenly."""
        axis = self.frame.axis(self.number)
        values = axis.values if (seconds := seconds_along(axis)) is None else seconds
        if values is None or values.dtype.kind not in "iuf":
            return np.arange(self.size, dtype=float)
        steps = np.diff(values.astype(float))
        if not (np.isfinite(steps).all() and ((steps > 0).all() or (steps < 0).all())):
            raise InputError(
                f"mode {self.number} cannot be {kind}, since the values of its axis do not rise or "
                "fall throughout. Sort the data along that mode."
            )
        return values.astype(float)

    def _known(self, known: Known, nonneg: bool) -> Array:
        columns, name = known.columns, f"the fixed factor of mode {self.number}"
        labels, full = known.labels, self.frame.full_size(self.number)
        if len(columns) == full > self.size:
            kept = self.frame.kept(self.number)
            columns, labels = columns[kept], labels if labels is None else labels[kept]
        if len(columns) != self.size or not 0 < columns.shape[1] <= self.rank:
            beside = ", beside a first column that looks like labels" * known.doubtful
            raise InputError(
                f"{name} is {format_shape(columns.shape)}{beside}. Give {self.size} rows, one "
                f"for each index of that mode, and at most {self.rank} columns, the rank."
            )
        if labels is not None:
            self._check_labels(labels, known.doubtful, name)
        given = ~np.isnan(columns).all(axis=0)
        faults = {"is not finite": ~np.isfinite(columns), "is negative": (columns < 0) & nonneg}
        for fault, where in faults.items():
            if len(bad := np.argwhere(where & given)):
                raise InputError(
                    f"{name} {fault} at index ({bad[0, 0]}, {bad[0, 1]}), counted from 0. Give "
                    f"{'nonnegative' if nonneg else 'finite'} values, or a whole column of NaN."
                )
        if len(empty := np.flatnonzero(given & ~columns.any(axis=0))):
            raise InputError(f"column {empty[0]} of {name} is zero. Give it a direction.")
        if known.units == "data":
            columns = self.frame.preprocessing.of_factor(self.number, np.nan_to_num(columns))
            if len(empty := np.flatnonzero(given & ~columns.any(axis=0))):
                raise InputError(
                    f"column {empty[0]} of {name} is constant, so centring removes its component. "
                    "Leave that column out, and lower the rank."
                )
        vectors = np.zeros((self.rank, self.size))
        scaled = columns.T[given] / np.abs(columns.T[given]).max(axis=1, keepdims=True)
        vectors[np.flatnonzero(given)] = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
        return vectors

    def _check_labels(self, theirs: Array, doubtful: bool, name: str) -> None:
        ours = self.frame.axis(self.number).values
        if ours is not None and are_same(ours, theirs):
            return
        if doubtful:
            raise InputError(
                f"the first column of {name} looks like labels of its rows, but not like any "
                "that the data has. Head it 'index' or remove it; or, if it is a known column, "
                "put 'index' and the rows' numbers before it."
            )
        if ours is not None and not self._only_count(theirs, ours):
            raise InputError(
                f"{name} and the data differ in the labels of that mode, or in their order. "
                "Give rows with the data's own labels, in the same order."
            )

    def _only_count(self, theirs: Array, ours: Array) -> bool:
        """Whether labels are the row numbers that pandas and R write, not the data's reordered."""
        numbers = np.arange(self.size), self.frame.kept(self.number)
        counts = any(np.array_equal(theirs, own + first) for own in numbers for first in (0, 1))
        is_numbered = self.number in self.frame.excluded.keys() - self.frame.excluded_labels.keys()
        return is_numbered or (counts and not are_same(np.sort(ours), theirs))
