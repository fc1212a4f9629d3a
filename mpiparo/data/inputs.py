"""The tensor, its mask and its weights, open and arranged as they are to be loaded. Collective."""

import contextlib
import dataclasses
import functools
import itertools
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.alignment import aligned
from mpiparo.data.arrangement import Arrangement, with_leading_modes
from mpiparo.data.companions import Column, for_listed_entries, with_all_modes
from mpiparo.data.frame import Frame
from mpiparo.data.opening import Input, check_labels, open_input
from mpiparo.data.options import DataOptions
from mpiparo.data.selection import without
from mpiparo.errors import InputError
from mpiparo.formats.hints import Hints
from mpiparo.parallel.team import Team

_Opener = Callable[..., Input]


@dataclass(frozen=True, eq=False)
class Inputs:
    """`rows` are those of `Alignment`."""

    tensor: Input
    companions: dict[str, Input]
    frame: Frame
    rows: dict[int, Array]


@contextlib.contextmanager
def opened(
    data: DataOptions, hints: Hints, world: Team, limit: int, jointly: bool = True
) -> Iterator[Inputs]:
    """`limit` is the most bytes that an input may take if it must be read whole.

    Unless it is opened `jointly`, no read is collective.
    """
    with contextlib.ExitStack() as stack:

        def enter(given: object, **how: Any) -> Input:
            return stack.enter_context(
                open_input(given, world, memory_limit=limit, jointly=jointly, **how)
            )

        tensor, hints, dataset = _read_alike(data, hints, world, enter)
        column = world.broadcast(_weights_column(data, tensor))
        companions = _companions(data, tensor, hints, column, enter)
        reading = _reading(tensor, hints, dataset, data.missing_value, column)
        whole, like = Frame(tensor.source.shape, tensor.source.axes), data.like
        cutting, frame = world.on_root(lambda: without(data.exclude, whole, like is None))
        tensor, companions = _arranged(cutting, tensor, companions)
        if like is None:
            yield Inputs(tensor, companions, dataclasses.replace(frame, reading=reading), {})
            return
        among_zeros = reading.get("absent") == "zero"
        found = world.on_root(
            functools.partial(aligned, tensor.source, like, data.samples, among_zeros)
        )
        tensor, companions = _arranged(found.arrangement, tensor, companions, among_zeros)
        source = tensor.source
        notes, warnings = (*source.notes, *found.notes), (*source.warnings, *found.warnings)
        if world.broadcast(data.dataset is None):
            warnings += _of_other_values(like.reading, reading)
        like = like if data.samples is None else like.for_samples(data.samples, found.rows)
        for name in sorted(like.shared.keys() - companions.keys()):
            companions[name] = enter(like.shared[name], dataset=None, role=f"the model's {name}")
            notes += (f"Applied the {name} of the model's own fit.",)
        tensor = tensor.with_source(dataclasses.replace(source, notes=notes, warnings=warnings))
        frame = dataclasses.replace(like, shape=source.shape, axes=source.axes, reading=reading)
        yield Inputs(tensor, companions, frame, found.rows)


def _read_alike(
    data: DataOptions, hints: Hints, world: Team, enter: _Opener
) -> tuple[Input, Hints, str | None]:
    """With as much of a model's own reading as suits this input, which may be of another form."""
    refusals = []
    for own, dataset in world.broadcast(_readings(data, hints)):
        try:
            tensor = enter(data.tensor, dataset=dataset, hints=own)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        # Samples under another heading must not be merged into one.
        is_lone = not hints.modes and 0 < len(own.modes) < len(data.reading.get("modes", ()))
        if not (is_lone and tensor.source.unused):
            return tensor, own, dataset
    # The last one has forgotten what duplicates mean, and may complain only of those.
    raise refusals[-2:][0]


def _readings(data: DataOptions, given: Hints) -> list[tuple[Hints, str | None]]:
    known = data.reading
    # Another table may well be longer, and must not be cut where this one ended.
    kept = (w for w in known.get("read_as", ()) if not re.fullmatch(r"cells=.*\d", w))
    words = given.read_as or tuple(kept)
    shapeless = given.read_as or tuple(
        w for w in words if w.endswith(("-first", "-totals", "-position"))
    )
    meaning = dataclasses.replace(
        given,
        read_as=shapeless,
        absent=given.absent or known.get("absent"),
        duplicates=given.duplicates or known.get("duplicates"),
    )
    layouts = [meaning]
    if not (given.modes or given.form):
        modes = tuple(known.get("modes", ()))
        # One sample needs no column for the samples.
        lone = tuple(name for k, name in enumerate(modes) if k != data.samples)
        layouts[:0] = (dataclasses.replace(meaning, modes=m, read_as=words) for m in (modes, lone))
    datasets = data.dataset or known.get("dataset"), data.dataset
    found = [(hints, dataset) for dataset, hints in itertools.product(datasets, layouts)]
    return list(dict.fromkeys([*found, (given, data.dataset)]))


def _reading(
    tensor: Input, hints: Hints, dataset: str | None, marker: float | None, column: str | None
) -> dict[str, Any]:
    """What was given, and what the input implied that another one might not."""
    source, found = tensor.source, hints.described()
    if source.listing:
        found["absent"] = source.listing.absent
        found["values_column"] = source.dataset if source.tabular else None
        if source.tabular and source.axes and all(axis.name for axis in source.axes):
            found["modes"] = [axis.name for axis in source.axes]
    # NaN marks nothing that is not missing anyway.
    marker = marker if marker == marker else None
    found |= {"dataset": dataset, "missing_value": marker, "weights_column": column}
    return {name: value for name, value in found.items() if value is not None}


def _of_other_values(model: Mapping[str, Any], new: Mapping[str, Any]) -> tuple[str, ...]:
    ours, theirs = model.get("values_column"), new.get("values_column")
    if not ours or not theirs or ours == theirs:
        return ()
    return (
        f"the values were taken from the column {theirs!r}, but the model's own were {ours!r}. If "
        "that is meant, say so with --dataset; otherwise leave that column out.",
    )


def _weights_column(data: DataOptions, tensor: Input) -> str | None:
    """A text that is no path names a column, if the data is a long table."""
    weights = data.companions["weights"]
    if not (tensor.source.tabular and tensor.source.listing):
        return None
    if weights is None:
        return data.reading.get("weights_column")
    return weights if isinstance(weights, str) and not os.path.lexists(weights) else None


def _companions(
    data: DataOptions, tensor: Input, hints: Hints, column: str | None, enter: _Opener
) -> dict[str, Input]:
    world, found, given = tensor.team, {}, data.companions
    borrowed = dataclasses.replace(hints, borrowed=True, absent=None, duplicates=None)
    if column is not None:
        given["weights"] = _column(data, tensor, hints, column, enter)
    for name, own in given.items():
        if not world.broadcast(own is not None):
            continue
        role = f"the {name}"
        if listed := for_listed_entries(own, tensor, role):
            found[name] = listed
            continue
        with world.together():
            own = with_all_modes(own, tensor.source)
        companion = enter(own, dataset=None, hints=borrowed, role=role)
        with world.together():
            check_labels(tensor, companion, "a mask" if name == "mask" else name)
        order = len(tensor.source.shape)
        found[name] = companion.with_source(with_leading_modes(companion.source, order))
    return found


def _column(data: DataOptions, tensor: Input, hints: Hints, name: str, enter: _Opener) -> object:
    """Its values, in the order of the tensor's listed entries. Only process 0 gets them."""
    with tensor.team.together():
        if hints.duplicates:
            raise InputError(
                f"--duplicates does not support weights in the column {name!r}, since rows of "
                "different weights could be merged. Merge them in the table first."
            )
    modes = tuple(axis.name or "" for axis in tensor.source.axes)
    stated = dataclasses.replace(hints, modes=modes if all(modes) else hints.modes)
    try:
        listing = enter(data.tensor, dataset=name, hints=stated).source.listing
    except InputError as refusal:
        cause = str(refusal).replace("--dataset", "--entry-weights")
        raise InputError(f"the weights {name!r} are no file, and {cause}") from refusal
    if not (listing and tensor.team.is_root):
        return None
    return listing.read(slice(0, listing.count))[1].view(Column)


def _arranged(
    how: Arrangement, tensor: Input, companions: dict[str, Input], among_zeros: bool = False
) -> tuple[Input, dict[str, Input]]:
    of_data = functools.partial(how.of_data, fill=0.0 if among_zeros else np.nan)
    return tensor.with_source(of_data(tensor.source)), {
        name: own.with_source(how.of_companion(own.source)) for name, own in companions.items()
    }
