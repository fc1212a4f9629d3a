"""One matrix per sample, stacked along a new first mode."""

import collections
import dataclasses
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias

from mpiparo.arrays import Array, whole
from mpiparo.errors import InputError
from mpiparo.formats.readers.request import Request
from mpiparo.formats.source import Source
from mpiparo.model import Axis
from mpiparo.parallel.team import ALONE

Opener: TypeAlias = Callable[[object, Request], AbstractContextManager[Source]]


class Sample(NamedTuple):
    """A sample in memory. `name` is for messages, and `label` for the axis of the samples."""

    name: str
    label: str | None
    values: Array
    axes: tuple[Axis, ...]
    source: Source

    @classmethod
    def of(cls, name: str, label: str | None, source: Source) -> "Sample":
        values = source.read(whole(source.shape))
        return cls(name, label, values, source.axes or (Axis(),) * values.ndim, source)

    def in_memory(self) -> Source:
        """The sample as a tensor of its own, which outlives its file."""
        read = self.values.__getitem__
        return dataclasses.replace(self.source, read=read, array=self.values, sliceable=False)


class Item(NamedTuple):
    """A sample that has yet to be read: a path, an object or the cells of a sheet."""

    data: object
    name: str
    label: str | None


def load_samples(items: list[Item], request: Request, open: Opener) -> list[Sample | InputError]:
    """Each sample, or the reason why it cannot be read.

    Among many plain matrices, some look like labels or coordinates by chance. If most samples
    are plain matrices, so are the others that then have their shape.
    """
    found = [_attempt(item, request, open) for item in items]
    plain = [s for s in found if isinstance(s, Sample) and s.source.tabular and not s.source.axes]
    if 2 * len(plain) <= len(found) or request.hints.form or request.hints.modes:
        return found
    ((shape, _),) = collections.Counter(sample.values.shape for sample in plain).most_common(1)
    hints = dataclasses.replace(request.hints, read_as=(*request.hints.read_as, "matrix"))
    for index, (item, sample) in enumerate(zip(items, found, strict=True)):
        if isinstance(sample, InputError) or sample.values.shape != shape:
            again = _attempt(item, dataclasses.replace(request, hints=hints), open)
            if isinstance(again, Sample) and again.values.shape == shape:
                found[index] = again
    return found


def all_of(found: list[Sample | InputError]) -> list[Sample]:
    """The samples, unless one has failed."""
    for sample in found:
        if isinstance(sample, InputError):
            raise sample
    return [sample for sample in found if isinstance(sample, Sample)]


def _attempt(item: Item, request: Request, open: Opener) -> Sample | InputError:
    try:
        return load_sample(item, request, open)
    except InputError as error:
        # The traceback would keep the text of every failed file in memory.
        return error.with_traceback(None)


def load_sample(item: Item, request: Request, open: Opener) -> Sample:
    """Read one sample whole. The first name in `modes` may be meant for the samples' own mode."""
    hints = request.hints
    words = tuple(word for word in hints.read_as if not word.startswith(("samples", "files=")))
    hints = dataclasses.replace(hints, read_as=words)
    own = dataclasses.replace(request, name=item.name, team=ALONE, hints=hints, expects_matrix=True)

    def load(own: Request) -> Sample:
        with open(item.data, own) as source:
            own.check_fits(source.shape)
            return Sample.of(item.name, item.label, source)

    try:
        return load(own)
    except InputError:
        if len(hints.modes) < 3:
            raise
    return load(dataclasses.replace(own, hints=dataclasses.replace(hints, modes=hints.modes[1:])))


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts s2 before s10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name
