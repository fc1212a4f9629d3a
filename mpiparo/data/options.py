"""What users give as data: a tensor, how to read it, and where to put it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo import defaults
from mpiparo.checks import as_float, byte_count, one_of
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError
from mpiparo.formats.files import paths_in
from mpiparo.formats.hints import Hints, Words
from mpiparo.naming import as_modes

COMPANIONS = {"mask": "mask", "weights": "entry_weights"}


@dataclass(frozen=True, eq=False)
class DataOptions:
    """Data that is `like` a model's is read as that was, and aligned with the model.

    New `samples` lie along that mode of it, which is then not aligned. A `reading` is one that a
    `Frame` has remembered.
    """

    tensor: object
    _: dataclasses.KW_ONLY
    dataset: str | None = None
    mask: object = None
    missing_value: float | None = None
    dtype: Any = "float64"
    layout: str = "auto"
    shared_memory: bool = True
    modes: Words = None
    read_as: Words = None
    entry_weights: object = None
    exclude: object = None
    center: Any = None
    scale: Any = None
    absent: str | None = None
    duplicates: str | None = None
    storage: str = "auto"
    memory: Any = None
    like: Frame | None = None
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    samples: int | None = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any], tensor: object) -> Self:
        """For a tensor, from those of a public function's keywords that concern its data."""
        names = {field.name for field in dataclasses.fields(cls)} & keywords.keys()
        return cls(tensor, **{name: keywords[name] for name in names})

    def checked(self) -> "DataOptions":
        try:
            dtype = np.dtype(self.dtype).name
        except (TypeError, ValueError, SyntaxError):
            dtype = self.dtype
        one_of("layout", self.layout, ("auto", *defaults.LAYOUTS))
        one_of("storage", self.storage, defaults.STORAGES)
        missing = as_float(self.missing_value)
        if missing is None and self.missing_value is not None:
            raise InputError(f"missing_value is {self.missing_value!r}. Give a number.")
        reading = self.like.reading if self.like else self.reading
        missing = reading.get("missing_value") if missing is None else missing
        if not isinstance(self.dataset, str | None):
            raise InputError(f"dataset is {self.dataset!r}. Give the name of an array.")
        dtype = one_of("dtype", dtype, defaults.DTYPES)
        steps: dict[str, Any] = {
            name: as_modes(f"a mode of {name}", getattr(self, name))
            for name in defaults.PREPROCESSING
        }
        memory = None if self.memory is None else byte_count("memory", self.memory)
        return dataclasses.replace(
            self, dtype=dtype, missing_value=missing, memory=memory, reading=reading, **steps
        )

    @property
    def companions(self) -> dict[str, object]:
        """The inputs that go with the tensor, entry by entry."""
        return {name: getattr(self, keyword) for name, keyword in COMPANIONS.items()}

    @property
    def is_weighted(self) -> bool:
        return self.entry_weights is not None

    @property
    def hints(self) -> Hints:
        return Hints.of(self.modes, self.read_as, self.absent, self.duplicates)

    @property
    def paths(self) -> list[str]:
        """The files and folders that no output may replace."""
        return [*paths_in(self.tensor), *paths_in(self.mask), *paths_in(self.entry_weights)]
