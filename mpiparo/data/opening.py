"""Bringing each process its block of an input, in pieces. Everything here is collective."""

import contextlib
import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NoReturn

from mpiparo.arrays import Array, Box, format_shape
from mpiparo.axes import are_same
from mpiparo.data.grid import Grid
from mpiparo.errors import InputError, log
from mpiparo.formats import preview
from mpiparo.formats.files import paths_in
from mpiparo.formats.hdf5 import has_parallel_hdf5
from mpiparo.formats.hints import NO_HINTS, Hints
from mpiparo.formats.readers import name_of, open_tensor
from mpiparo.formats.source import Source
from mpiparo.parallel.team import Team, freeing

_PIECE = 2**18


@dataclass(frozen=True)
class Input:
    """An open input. Every process has its description in `source`; if `local`, its data too.

    If `joint`, every read may be a collective call of parallel HDF5. If `in_parts`, every process
    can read any box, and no reader has loaded the whole.
    """

    name: str
    source: Source
    team: Team
    local: bool
    joint: bool
    in_parts: bool = False
    # Some entries in words, on process 0, if anyone listens to the log.
    examples: str = ""

    def with_source(self, source: Source) -> "Input":
        return dataclasses.replace(self, source=source)

    def visit(self, grid: Grid, take: Callable[[Box, Array], None]) -> None:
        """Pass `take` the pieces of this process's block. A grid of one block gives all a copy."""
        team, source = self.team, self.source

        def boxes_of(process: int) -> list[Box]:
            return source.pieces(grid.box(process % math.prod(grid.parts)), _PIECE)

        def read_for(process: int) -> Iterator[tuple[Box, Array]]:
            return ((box, source.read(box)) for box in boxes_of(process))

        if self.joint:
            for box in team.in_step(boxes_of(team.index), len(grid.shape)):
                with team.jointly():
                    values = source.read(box)
                with team.together():
                    if values.size:
                        take(box, values)
        elif self.local:
            with team.together():
                for box, values in read_for(team.index):
                    take(box, values)
        else:
            team.hand_out(read_for, lambda piece: take(*piece))


@contextlib.contextmanager
def open_input(
    data: object,
    team: Team,
    *,
    dataset: str | None,
    memory_limit: int,
    hints: Hints = NO_HINTS,
    role: str = "the input",
    jointly: bool = True,
) -> Iterator[Input]:
    """Open paths or an array-like, which processes other than 0 may give as None."""
    name, is_path = name_of(data, role), bool(paths_in(data))
    stack = contextlib.ExitStack()
    with freeing(stack.close) if team.size > 1 else stack:
        own = []
        with team.together():
            if team.is_root or not (is_path or data is None):
                opening = open_tensor(
                    data, dataset=dataset, hints=hints, memory_limit=memory_limit, role=role
                )
                own.append(stack.enter_context(opening))
            # Later reads may be collective.
            shown = (
                preview.examples(own[0]) if team.is_root and log.isEnabledFor(logging.INFO) else []
            )
        source = team.broadcast(_description(own[0]) if own else None)
        assert source is not None
        everywhere = not team.largest(not (is_path and source.sliceable))[0] and team.size > 1
        joint = everywhere and jointly and has_parallel_hdf5()
        if everywhere:
            stack.close()
            own = [_open_everywhere(name, source, hints, team, stack, joint)]
        with team.together():
            if own and own[0].shape != source.shape:
                raise InputError(
                    f"{name} is {format_shape(own[0].shape)} on process {team.index} but "
                    f"{format_shape(source.shape)} on process 0. Give every process the whole "
                    "tensor, or None on all but process 0."
                )
        local = not team.largest(not own)[0]
        if own:
            source = dataclasses.replace(own[0], notes=source.notes, axes=source.axes)
        in_parts = local and not source.listing and (source.sliceable or not is_path)
        yield Input(
            name, source, team, local, joint, team.broadcast(in_parts), preview.in_words(shown)
        )


def _description(source: Source) -> Source:
    """What can be sent to other processes."""
    listing = source.listing and dataclasses.replace(source.listing, read=_unreadable)
    return dataclasses.replace(source, read=_unreadable, array=None, listing=listing)


def _unreadable(part: object) -> NoReturn:
    raise RuntimeError("only process 0 can read this input")


def _open_everywhere(
    path: str, known: Source, hints: Hints, team: Team, stack: contextlib.ExitStack, joint: bool
) -> Source:
    again = functools.partial(open_tensor, path, dataset=known.dataset, hints=hints, vetted=True)
    # A process that cannot see the file must say so before the others open it collectively.
    with team.together():
        source = stack.enter_context(again())
    if joint:
        stack.close()
        source = stack.enter_context(again(team=team))
    return source


def check_labels(data: Input, other: Input, what: str) -> None:
    """Refuse an input that goes with the data, if it labels a mode differently. Not collective."""
    pairs = zip(data.source.axes[::-1], other.source.axes[::-1], strict=False)
    for back, (ours, theirs) in enumerate(pairs, 1):
        if ours.values is None or theirs.values is None or len(theirs.values) < len(ours.values):
            continue
        if not are_same(ours.values, theirs.values):
            raise InputError(
                f"{other.name} and {data.name} differ in the labels of mode "
                f"{len(data.source.shape) - back}, or in their order. Give {what} with the "
                "tensor's own labels, in the same order."
            )
