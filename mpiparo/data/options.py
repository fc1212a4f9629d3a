"""What users give as data, and the inputs that it opens into."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo import defaults
from mpiparo.checks import as_float, listed, one_of, whole_number
from mpiparo.data.layouts import Job, Machine
from mpiparo.data.opening import Input, open_input
from mpiparo.data.selection import Positions, as_one_sample, excluded, without
from mpiparo.data.weighting import with_all_modes
from mpiparo.errors import InputError
from mpiparo.formats.files import paths_in
from mpiparo.formats.hints import Hints, Words
from mpiparo.formats.source import Source
from mpiparo.parallel import resources
from mpiparo.parallel.team import Team


@dataclass(frozen=True, eq=False)
class DataOptions:
    """A tensor, how to read it, and where to put it."""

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
    # For new samples: a model's count of modes, and the one that a lone sample lacks.
    samples: tuple[int, int] | None = None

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
        if not isinstance(self.dataset, str | None):
            raise InputError(f"dataset is {self.dataset!r}. Give the name of an array.")
        dtype = one_of("dtype", dtype, defaults.DTYPES)
        steps: dict[str, Any] = {
            name: _modes(name, getattr(self, name)) for name in ("center", "scale")
        }
        return dataclasses.replace(self, dtype=dtype, missing_value=missing, **steps)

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


def _modes(name: str, value: object) -> list[int]:
    modes = [] if value is None else listed(value)
    return sorted(
        {whole_number(f"a mode of {name}", m, 0) for m in ([value] if modes is None else modes)}
    )


@contextlib.contextmanager
def opened(
    data: DataOptions, hints: Hints, world: Team, machine: Machine
) -> Iterator[tuple[Input, Input | None, Input | None, Positions]]:
    """The tensor, its mask and its weights, less the slices that are then named."""
    limit = resources.largest_whole_read(machine.memory)
    opening = functools.partial(open_input, team=world, memory_limit=limit)
    with contextlib.ExitStack() as stack:
        tensor = stack.enter_context(opening(data.tensor, dataset=data.dataset, hints=hints))
        shape, dropped = (
            tensor.source.shape,
            world.on_root(lambda: excluded(data.exclude, tensor.source)),
        )

        def selected(given: Input) -> Input:
            if data.samples and len(given.source.shape) == len(shape) == data.samples[0] - 1:
                return as_one_sample(given, data.samples[1])
            return without(given, dropped, shape, numbered=given is tensor)

        def companion(given: object, role: str) -> Input | None:
            if not world.broadcast(given is not None):
                return None
            borrowed = dataclasses.replace(hints, borrowed=True, absent=None, duplicates=None)
            return selected(
                stack.enter_context(opening(given, dataset=None, hints=borrowed, role=role))
            )

        with world.together():
            weights = with_all_modes(data.entry_weights, tensor.source)
        mask, weighting = companion(data.mask, "the mask"), companion(weights, "the weights")
        yield selected(tensor), mask, weighting, dropped


def sparse_obstacle(
    data: DataOptions, source: Source, job: Job, masked: bool, weighted: bool
) -> str | None:
    """What rules out sparse storage, if anything does."""
    if source.listing is None:
        return None
    gaps = source.listing.has_gaps or data.missing_value is not None
    present = {
        "--center, which fills in every entry,": data.center,
        "--scale": data.scale,
        "--mask": masked,
        "--entry-weights": weighted,
        "a missing entry among zeros": gaps and source.listing.absent == "zero",
    }
    return next(
        (name for name in present if present[name]), job.needs_dense.get(source.listing.absent)
    )
