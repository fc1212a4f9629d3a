"""The entries that a robust fit sets aside. Collective over the tensor's team."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from mpiparo.analysis import fit_warnings
from mpiparo.analysis.outliers import clear_outliers, may_hold_samples, slice_sizes
from mpiparo.arrays import Array
from mpiparo.errors import in_words
from mpiparo.objective.losses import as_loss
from mpiparo.objective.screening import Bounds, HeavyTailed
from mpiparo.results.result import Result

# Outliers are a minority: of the entries, and of those that are not zero.
_MOST = 0.4
_MOST_NAMED = 3
# An entry that is set aside has at least the loss of so many usual ones.
_AS_MANY = 6
# A slice of this many times the usual size may be noisy in proportion.
_LARGE = 3
_TOO_MANY = (
    "too much of the data lies far from the model to be outliers, so nothing was set aside, and "
    "components may follow outliers. Try a higher rank, or --loss poisson for counts."
)


@dataclass(frozen=True, eq=False)
class SetAside:
    """`far` is laid out like this process's block."""

    screen: HeavyTailed
    bounds: Bounds
    far: Array
    is_too_many: bool

    @classmethod
    def of(cls, screen: HeavyTailed, weights: Array, vectors: Array) -> Self:
        """The entries that lie far from one model."""
        bounds, far = screen.outliers(weights, vectors)
        seen, some = screen.data.seen(), screen.data.block != 0
        counts = screen.data.team.add(
            np.array([x.sum() for x in (far, far & some, seen, some)], float)
        )
        is_too_many = bool((counts[:2] > _MOST * counts[2:]).any())
        return cls(screen, bounds, far & (not is_too_many), is_too_many)

    def stated(self, found: Result) -> Result:
        """The result, saying what was set aside."""
        screen = self.screen
        own = np.transpose(screen.data.places(self.far))
        places = np.concatenate(screen.data.team.gather(own)).astype(np.int64)
        found = dataclasses.replace(found, set_aside=places[np.lexsort(places.T[::-1])])
        if not self.is_too_many:
            options = found.options | {"outlier_bounds": list(dataclasses.astuple(self.bounds))}
            found = dataclasses.replace(found, options=options)
        if not len(places):
            return dataclasses.replace(
                found, warnings=found.warnings + (_TOO_MANY,) * self.is_too_many
            )
        counts = screen.data.counts()
        drowned = [
            np.flatnonzero(2 * np.bincount(index, minlength=len(count)) > count).tolist()
            for index, count in zip(places.T, counts, strict=True)
        ]
        outliers = tuple(
            _outlying(found, mode, np.bincount(index, minlength=len(count)), count, drowned[mode])
            for mode, (index, count) in enumerate(zip(places.T, counts, strict=True))
        )
        diagnostics = dataclasses.replace(found.diagnostics, outliers=outliers)
        assert found.set_aside is not None
        named = in_words(
            [tuple(row) for row in found.set_aside[:_MOST_NAMED].tolist()],
            most=_MOST_NAMED,
            count=len(places),
        )
        note = (
            f"{len(places)} of {counts[0].sum():.0f} entries were set aside as outliers: {named}, "
            "counted from 0. The result's `set_aside` has them all. The objective is that of the "
            "other entries, and the relative error that of all. --keep-outliers fits every entry."
        )
        return dataclasses.replace(
            found,
            diagnostics=diagnostics,
            notes=(*found.notes, note),
            warnings=(*found.warnings, *fit_warnings.of_drowned_slices(drowned, found.axes)),
        )


def _outlying(
    fit: Result, mode: int, aside: Array, counts: Array, drowned: list[int]
) -> tuple[int, ...]:
    """What was set aside counts against its slice, but only so much, lest one spike name it."""
    loss, losses = as_loss(fit.options["loss"]), fit.slice_errors[mode]
    usual = np.median(losses[counts > aside] / (counts - aside)[counts > aside])
    found = clear_outliers(
        fit, mode, losses + _AS_MANY * usual * aside, counts, fit.relative_error, loss
    )
    sizes = slice_sizes(fit, mode)
    ordinary = [k for k in drowned if sizes[k] <= _LARGE * np.median(sizes)]
    return tuple(sorted({*found * may_hold_samples(mode, fit.axes), *ordinary}))
