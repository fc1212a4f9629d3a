"""Which modes are tied together, as users state it."""

import itertools
from collections.abc import Collection

from mpiparo.axes import are_same, same_labels
from mpiparo.data.frame import Frame
from mpiparo.errors import InputError
from mpiparo.naming import mode_title
from mpiparo.objective.constraints.specs import ConstraintSpecs, Tied

_SAME_LABELS = "Give both the same labels in the same order (for a table, --read-as network)"


def shared_by_ties(
    specs: ConstraintSpecs, frame: Frame, nonneg: Collection[int]
) -> ConstraintSpecs:
    """Each of a group of tied modes gets the constraints of all, and is tied to the first."""
    groups: dict[int, set[int]] = {}
    for mode, own in specs.items():
        for other in (frame.number("tied", spec.mode) for spec in own if isinstance(spec, Tied)):
            group = {mode, other, *groups.get(mode, ()), *groups.get(other, ())}
            groups |= dict.fromkeys(group, group)
    shared = {}
    for mode, group in groups.items():
        _check_tie(sorted(group), frame)
        of_all = {str(s): s for n in group for s in specs.get(n, ()) if not isinstance(s, Tied)}
        if group & {*nonneg} and not group <= {*nonneg}:
            of_all["nonneg"] = "nonneg"
        shared[mode] = [*of_all.values(), Tied(min(group))]
    return {**specs} | shared


def _check_tie(group: list[int], frame: Frame) -> None:
    if len(group) == 1:
        raise InputError(f"mode {group[0]} is tied only to itself. Name another mode.")
    for first, other in itertools.combinations(group, 2):
        ours, theirs = frame.axis(first).values, frame.axis(other).values
        both = " and ".join(mode_title(mode, frame.axes) for mode in (first, other))
        if (size := frame.shape[first]) != frame.shape[other]:
            raise InputError(
                f"{both} cannot be tied, since they have {size} and {frame.shape[other]} indices. "
                f"{_SAME_LABELS}, and --exclude the same from both."
            )
        if ours is not None and theirs is not None and not are_same(ours, theirs):
            at = int(same_labels(ours, theirs).argmin())
            raise InputError(
                f"{both} cannot be tied, since their labels at index {at} are {ours[at]} and "
                f"{theirs[at]}. {_SAME_LABELS}."
            )
