"""Choosing a rank from a scan.

No single measure will do. The error always falls with the rank. The held-out error stops falling at
random noise, but not at structure that CP describes badly, such as scatter in fluorescence. Core
consistency exposes that, yet is also low for true components that are collinear. So a rank must
lower both errors, and the smaller that gain, the sounder its model must look; or else the error
must level off sharply right after it, or be falling clearly still where the scan ends.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpiparo.arrays import Shape
from mpiparo.errors import InputError

SOUND_CORE = 50.0
STABLE = 0.9
# A little above the rounding error of single precision.
_EXACT = 1e-6
# Gains are the fractions by which each added component lowers the error.
_LEAST_GAIN = 0.002
_CLEAR_GAIN = 0.05
_DECISIVE_GAIN = 0.25
_NOISE_GAIN = 0.02
_ELBOW_RATIO = 3
_NOISE_MARGIN = 1.25
# The share of the data's squared norm below which a component is a detail, as scatter is.
_DETAIL = 1e-3
# At high ranks a gain is counted for each tenth by which the rank grows.
_STEP = 0.1


@dataclass(frozen=True, kw_only=True)
class RankSummary:
    """One row of a scan: the best of several starts at one rank.

    Attributes
    ----------
    core_consistency
        In percent; None where it has no meaning.
    stability
        The mean factor match score, against the best start, of the other starts that ended within
        1% of its error; None if there are none.
    held_out_error
        The relative error on entries that were hidden from a second fit; None if there was none.
    degenerate
        Whether some components largely cancel one another.
    mean_loss, held_out_loss
        Under entry weights or another loss than least squares, its weighted mean over the fitted
        and over the held-out entries. Ranks are then compared by these. Otherwise None.
    split_half
        The `match` of a split-half validation, if that was asked for.
    """

    rank: int
    relative_error: float
    core_consistency: float | None
    stability: float | None
    held_out_error: float | None
    degenerate: bool
    mean_loss: float | None = None
    held_out_loss: float | None = None
    split_half: float | None = None


def measures(row: RankSummary) -> tuple[float, float | None]:
    """What a rank is judged by, on the fitted and on the held-out entries."""
    if row.mean_loss is None:
        return row.relative_error, row.held_out_error
    return row.mean_loss, row.held_out_loss


def suggest_rank(rows: Sequence[RankSummary], noise: float = 0.0) -> tuple[int, str]:
    """The rank that a scan supports best, and one sentence that says why.

    `rows` ascend in rank. The smallest rank that fits exactly wins. Otherwise it is the largest
    rank that is not degenerate and lowers both errors below those of all smaller ranks: by 25% per
    added component; or by 5% with a core consistency of 50% or more; or by 0.2% with that and a
    stability of 0.9 or more. A rank at an elbow of the error needs only that core consistency or
    that stability. The last rank needs no core consistency while both errors still fall clearly.
    Failing all that, it is the smallest rank scanned. A gain of up to `noise`, which a component
    has even in white noise, counts only if the held-out entries show it clearly.
    """
    if not rows:
        raise InputError("there are no ranks to choose from. Scan at least one.")
    for index, row in enumerate(rows):
        if row.relative_error <= _EXACT and not row.degenerate:
            return row.rank, _exact_reason(rows, index)
    earned = [index for index in range(1, len(rows)) if not _objection(rows, index, noise)]
    chosen = max(earned, default=0)
    return rows[chosen].rank, f"{_merit(rows, chosen)}; {_outlook(rows, chosen, noise)}."


def noise_gain(shape: Shape, readings: float) -> float:
    """The share by which the best rank-1 term lowers the norm of white noise."""
    share = sum(math.sqrt(size - 1) for size in shape) ** 2 / readings
    return 1 - math.sqrt(1 - min(share, 1))


def _objection(rows: Sequence[RankSummary], index: int, noise: float) -> str | None:
    """Why a rank is no better than the smaller ones, or None if it is better."""
    row = rows[index]
    fitted, held_out = _fitted_gain(rows, index), _held_out_gain(rows, index)
    gain = min(fitted, held_out)
    if row.degenerate:
        return "has components that cancel one another"
    if not fitted >= _LEAST_GAIN:
        return "hardly lowers the error"
    if fitted < _NOISE_MARGIN * noise and _own_gain(rows, index) < _CLEAR_GAIN:
        return "lowers the error no more than a component that is fitted to noise would"
    if _is_sound_elbow(rows, index) or _is_still_falling(rows, index):
        return None
    if held_out < _LEAST_GAIN:
        return (
            f"predicts held-out entries {'hardly' if _own_gain(rows, index) > 0 else 'no'} better"
        )
    if gain < _DECISIVE_GAIN and (doubt := _inconsistency(rows, index)):
        if _own_gain(rows, index) >= _CLEAR_GAIN:
            doubt += ", though it predicts held-out entries better, so for prediction scan further"
        return doubt
    if gain < _CLEAR_GAIN and row.stability is not None and row.stability < STABLE:
        return f"differs from start to start (stability {row.stability:.2f})"
    if gain < _CLEAR_GAIN and row.held_out_error is None and row.stability is None:
        return "gains little, which neither other starts nor held-out entries confirm"
    return None


def _is_sound_elbow(rows: Sequence[RankSummary], index: int) -> bool:
    """Whether all larger ranks gain as little as noise would, and far less than this one."""
    gain, *later = (_fitted_gain(rows, other) for other in range(index, len(rows)))
    if not later or not max(later) < _NOISE_GAIN <= gain or gain < _ELBOW_RATIO * max(later):
        return False
    row = rows[index]
    return (row.core_consistency or 0) >= SOUND_CORE or (row.stability or 0) >= STABLE


def _is_still_falling(rows: Sequence[RankSummary], index: int) -> bool:
    """Whether the scan ends on a clear gain, so that an elbow may lie just beyond."""
    row, gain = rows[index], min(_fitted_gain(rows, index), _own_gain(rows, index))
    explained = min(other.relative_error for other in rows[:index]) ** 2 - row.relative_error**2
    is_stable = row.stability is None or row.stability >= STABLE
    return row is rows[-1] and gain >= _CLEAR_GAIN and explained >= _DETAIL and is_stable


def _inconsistency(rows: Sequence[RankSummary], index: int) -> str | None:
    """A complaint about the core consistency. Where it has no value, the last one stands in."""
    for row in reversed(rows[: index + 1]):
        if row.core_consistency is None:
            continue
        if row.core_consistency >= SOUND_CORE:
            return None
        value = "below 0" if row.core_consistency < 0 else f"of {math.floor(row.core_consistency)}%"
        if row is rows[index]:
            return f"has a core consistency {value}"
        return f"gains too little after a core consistency {value} at rank {row.rank}"
    return None


def _fitted_gain(rows: Sequence[RankSummary], index: int) -> float:
    before = min(measures(row)[0] for row in rows[:index])
    return _gain(before, measures(rows[index])[0], rows, index)


def _held_out_gain(rows: Sequence[RankSummary], index: int) -> float:
    """The gain on held-out entries, which is unbounded if they were not tried.

    A fit to part of the data may stop in a local minimum, so the next rank can vouch for this one.
    """
    before, after = (
        [held_out for _, held_out in map(measures, part) if held_out is not None]
        for part in (rows[:index], rows[index : index + 2])
    )
    if not before or not after:
        return math.inf
    return _gain(min(before), min(after), rows, index)


def _own_gain(rows: Sequence[RankSummary], index: int) -> float:
    """The same, by the rank's own row, and zero if no entries were held out."""
    gain = _held_out_gain(rows[: index + 1], index)
    return gain if math.isfinite(gain) else 0.0


def _gain(before: float, after: float, rows: Sequence[RankSummary], index: int) -> float:
    rank, previous = rows[index].rank, rows[index - 1].rank
    steps = min(rank - previous, max(1, math.log(rank / previous) / _STEP))
    # A loss is like a squared error.
    root = steps * (1 if rows[index].mean_loss is None else 2)
    return 1 - (after / before) ** (1 / root) if before > 0 else 0.0


def _exact_reason(rows: Sequence[RankSummary], index: int) -> str:
    row = rows[index]
    fact = f"fits exactly (relative error {row.relative_error:.1e})"
    if any(other.relative_error <= _EXACT for other in rows[:index]):
        fact += " without components that cancel one another"
    if index == row.rank - 1 or (index and rows[index - 1].rank == row.rank - 1):
        return f"Rank {row.rank} is the smallest that {fact}."
    return f"Rank {row.rank} {fact}, but rank {row.rank - 1} was not scanned and may do so too."


def _merit(rows: Sequence[RankSummary], index: int) -> str:
    row = rows[index]
    if index:
        merit = (
            f"Rank {row.rank} lowers the {'error' if row.mean_loss is None else 'mean loss'} "
            f"from {measures(rows[index - 1])[0]:.3g} to {measures(row)[0]:.3g}"
        )
    else:
        merit = f"Rank {row.rank} is the {'smallest' if len(rows) > 1 else 'only one'} scanned"
    if row.degenerate:
        return f"{merit}, though its components cancel one another, so try a lower rank"
    if row.mean_loss is None and (row.held_out_error or 0) >= 1:
        return f"{merit}, though it predicts held-out entries no better than zeros would"
    if row.core_consistency is None or row.rank == 1:
        return merit
    if doubt := _inconsistency(rows, index):
        return f"{merit}, though it {doubt}"
    return f"{merit}, with a core consistency of {row.core_consistency:.0f}%"


def _outlook(rows: Sequence[RankSummary], index: int, noise: float) -> str:
    if index + 1 == len(rows):
        sound = [row.rank for row in rows if (row.core_consistency or 0) >= SOUND_CORE]
        outlook = "no larger rank was scanned, and a larger one may be better, so scan further"
        if sound and _inconsistency(rows, index):
            outlook += f", or take rank {sound[-1]}, the last with a sound core"
        return outlook
    following = rows[index + 1].rank
    gap = ", but the ranks between were not scanned" if following > rows[index].rank + 1 else ""
    return f"rank {following} {_objection(rows, index + 1, noise)}{gap}"
