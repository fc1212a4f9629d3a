"""What a fit minimises, and over which models: the loss, the constraints and the ridge."""

import dataclasses
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mpiparo.checks import one_of, real_number
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError
from mpiparo.naming import as_mode, as_modes
from mpiparo.objective.constraints.groups import shared_by_ties
from mpiparo.objective.constraints.known import read_known
from mpiparo.objective.constraints.specs import (
    NUMERIC,
    UNITS,
    WORDS,
    ConstraintSpec,
    ConstraintSpecs,
    Fixed,
    Known,
    Stated,
    Tied,
    kind_of,
)
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.squares import SQUARES, Loss

_CHOICES = (
    f"{', '.join(WORDS)}, smooth:STRENGTH, sparse:SHARE, l1:STRENGTH, tied:MODE or fixed:FILE"
)


@dataclass(frozen=True, eq=False)
class ObjectiveSpec:
    """Constraints may be keyed by the modes' names, until it has been `numbered`."""

    loss: Loss = SQUARES
    constraint_specs: ConstraintSpecs = field(default_factory=dict)
    # None is no ridge, and leaves the default method free to use shrinkage.
    ridge: float | None = None
    keep_outliers: bool = False
    # These are decided once the data is known.
    weighted: bool = False
    shrinkage: bool = False
    set_aside: bool = False

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> Self:
        """From a public function's keywords. Fixed factors are read now."""
        ridge, keep_outliers = keywords["ridge"], keywords["keep_outliers"]
        if not isinstance(keep_outliers, bool | np.bool_):
            raise InputError(f"keep_outliers is {keep_outliers!r}. Give True or False.")
        return cls(
            as_loss(keywords["loss"]),
            _as_specs(keywords["constraints"]),
            None if ridge is None else real_number("ridge", ridge, 0),
            bool(keep_outliers),
        )

    def numbered(self, frame: Frame, nonneg: Collection[int] = ()) -> Self:
        """With numbers for the modes that were named. Tied modes share their constraints."""
        pairs = self.constraint_specs.items()
        specs = _by_mode((frame.number("--constrain", mode), own) for mode, own in pairs)
        return dataclasses.replace(
            self, constraint_specs=_by_mode(shared_by_ties(specs, frame, nonneg).items())
        )

    @property
    def kinds(self) -> set[str]:
        return {kind_of(spec) for specs in self.constraint_specs.values() for spec in specs}

    def described(self) -> dict[str, Any]:
        specs = {str(mode): list(map(str, own)) for mode, own in self.constraint_specs.items()}
        return {
            **self.loss.described(),
            "constraints": specs,
            "ridge": self.ridge or 0.0,
            "keep_outliers": self.keep_outliers,
            "shrinkage": self.shrinkage,
            "set_aside": self.set_aside,
            "entry_weights": self.weighted,
        }


def was_weighted(options: Mapping[str, Any]) -> bool:
    """Whether the fit with these stored options had entry weights."""
    return bool(options.get("entry_weights"))


def fixed_paths(constraints: object) -> list[str]:
    """The files that constraints name, which no output may replace."""
    given = constraints.values() if isinstance(constraints, Mapping) else ()
    items = [item for own in given for item in (own if isinstance(own, list | tuple) else [own])]
    paths = [item.matrix for item in items if isinstance(item, Fixed)]
    paths += [item[6:] for item in items if isinstance(item, str) and item.startswith("fixed:")]
    return [os.fsdecode(path) for path in paths if isinstance(path, str | os.PathLike)]


def _as_specs(constraints: object) -> ConstraintSpecs:
    if constraints is None:
        return {}
    if not isinstance(constraints, Mapping):
        raise InputError(
            f"constraints is {constraints!r}. Give a dict from modes to their constraints, such "
            "as {1: 'unimodal'}."
        )
    return _by_mode(
        (as_mode("a constrained mode", key), _with_units(own)) for key, own in constraints.items()
    )


def _by_mode(pairs: Iterable[tuple[Any, Sequence[ConstraintSpec]]]) -> ConstraintSpecs:
    specs: dict[Any, list[ConstraintSpec]] = {}
    for mode, own in pairs:
        specs[mode] = items = sorted([*specs.get(mode, ()), *own], key=str)
        if len({kind_of(item) for item in items}) < len(items):
            raise InputError(f"mode {mode} has two constraints of one kind. Give each once.")
    return {mode: specs[mode] for mode in as_modes("a constrained mode", specs) if specs[mode]}  # type: ignore[misc]


def _with_units(given: object) -> list[ConstraintSpec]:
    """In words, the units of fixed columns are an item of their own."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    words = [item for item in items if isinstance(item, str) and item.startswith("units:")]
    specs = [_as_spec(item) for item in items if not any(item is word for word in words)]
    if not words:
        return specs
    if len(words) > 1 or not any(isinstance(spec, Known) for spec in specs):
        raise InputError(f"{words[-1]} is for fixed columns. Give it once, beside fixed:FILE.")
    units = one_of("units", words[0].removeprefix("units:"), UNITS)
    return [dataclasses.replace(s, units=units) if isinstance(s, Known) else s for s in specs]


def _as_spec(item: object) -> ConstraintSpec:
    if isinstance(item, Stated):
        return item
    if isinstance(item, Fixed):
        return dataclasses.replace(read_known(item.matrix), units=item.units)
    kind, _, setting = item.partition(":") if isinstance(item, str) else ("", "", "")
    if kind in WORDS and not setting:
        return kind
    if kind == "fixed" and setting:
        return read_known(setting)
    if kind == "tied" and setting:
        return Tied(int(setting) if setting.isdecimal() else setting)
    if kind in NUMERIC:
        try:
            numbers = [float(setting)] if setting else []
        except ValueError:
            raise InputError(
                f"the constraint is {item!r}. Give a number after the colon."
            ) from None
        return NUMERIC[kind](*numbers)
    raise InputError(f"the constraint is {item!r}. Choose {_CHOICES}.")
