"""What a user should be told before relying on a model. Collective over the tensor's team.

Every process gives the whole model, with unit columns and weights in units of ‖Y‖.
"""

import collections
import math
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.tensor import TensorData
from mpiparo.errors import in_words
from mpiparo.kernels.packing import pack_columns
from mpiparo.model import Axis, Model
from mpiparo.naming import mode_title
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.losses.squares import Loss
from mpiparo.objective.objective import Objective
from mpiparo.search.components import Components, swollen
from mpiparo.search.leftover import is_known_as_noise, leftover
from mpiparo.solvers.directions import loose

_MOST_NAMED = 12
# A spike has this share of its squared norm in one slice of a long mode, or in one entry.
_IN_ONE_SLICE, _LONG_MODE = 0.98, 8
_IN_ONE_ENTRY, _MANY_ENTRIES = 0.9, 64
# Filled-in values are wild this many times the data's range outside it.
_WILD = 3
# True components, such as overlapping spectra, can have cosines of 0.98 and more.
_SURELY_DOUBLED = 0.999
_ROUNDING = 1e4
_NO_WEIGHT = 1e-12


def of_degeneracy(components: Sequence[int], is_shrunk: bool = False) -> list[str]:
    if not components:
        return []
    advice = (
        ". Try a lower rank, a ridge on the weights (--ridge 1e-3), --nonneg if the data allow it, "
        "more starts (--starts), or mpiparo.epc, which seeks smaller components at the same error. "
        "If the model is only to stand in for the data, `compress` gives a stable one."
    )
    if is_shrunk:
        advice = (
            ", though their sum predicts as well. To interpret them, try a lower rank, or --nonneg "
            "if the data allow it."
        )
    return [
        f"components {in_words(components)} (counted from 0) are degenerate: they largely cancel "
        f"one another, so they mean little one by one{advice}"
    ]


def of_unused(model: Model, rules: Constraints) -> list[str]:
    """Weights are never negative, so fixed columns that point away from the data come to none."""
    fixed = np.all([rule.locked(model.rank) | (not rule.signed) for rule in rules], axis=0)
    fixed &= np.any([rule.locked(model.rank) & (not rule.signed) for rule in rules], axis=0)
    unused = np.flatnonzero(fixed & (model.weights < _NO_WEIGHT)).tolist()
    return [
        f"component {r} (counted from 0) has a fixed column, and no weight. The data lacks it, or "
        "has it with the opposite sign: if so, negate that column."
        for r in unused[:_MOST_NAMED]
    ]


def of_swelling(objective: Objective, model: Model) -> list[str]:
    if not swollen(objective, model.weights[None])[0]:
        return []
    return [
        "the run stopped before convergence, because the error now falls only slowly, as the "
        f"weights grow: their squares sum to {model.weights @ model.weights:.3g} times the data's. "
        "Add --ridge 1e-3 for a fit that has an end, use `compress` for a stable model of a given "
        "error, or give this result as --init to go on."
    ]


def of_local_minimum(objective: Objective, model: Model, error: float) -> list[str]:
    """A strong term in the residual is no cause for doubt, unless a component is being wasted."""
    if model.rank == 1 or not _ROUNDING * objective.precision < error < math.inf:
        return []
    if is_known_as_noise(objective, error):
        return []
    packed = model.weights, pack_columns(model.factors)
    components = Components.of(objective, *packed)
    # No term can gain more than the whole squared error.
    if not components.wasted(error**2, _SURELY_DOUBLED).any():
        return []
    found = leftover(
        objective, packed, error, np.random.default_rng(0), loose(objective.constraints)
    )
    spare = np.flatnonzero(components.wasted(found.gain, _SURELY_DOUBLED)).tolist()
    if not (found.is_strong and spare):
        return []
    return [
        f"this may be a local minimum: one more component would remove {found.share:.1%} of the "
        f"squared error, while component {in_words(spare, 'or')} (counted from 0) repeats another "
        "or explains less. Try more starts (--starts 8), or a lower rank."
    ]


def of_spikes(model: Model, error: float, axes: Sequence[Axis]) -> list[str]:
    """Components that describe one entry or one slice, and so most likely an outlier."""
    peaks = np.array([(factor**2).max(axis=0) for factor in model.factors])
    places = np.array([np.abs(factor).argmax(axis=0) for factor in model.factors])
    in_slice = (peaks > _IN_ONE_SLICE) & (np.array(model.shape) >= _LONG_MODE)[:, None]
    in_entry = (peaks.prod(axis=0) > _IN_ONE_ENTRY) & (math.prod(model.shape) >= _MANY_ENTRIES)
    matters = model.weights > max(1e-2 * error, 1e-7)
    spikes = collections.defaultdict(list)
    for r in np.flatnonzero(matters & (in_entry | in_slice.any(axis=0))).tolist():
        slices = [
            _slice_name(n, places[n, r], axes) for n in np.flatnonzero(in_slice[:, r]).tolist()
        ]
        where = (
            f"the entry {tuple(places[:, r].tolist())}" if in_entry[r] else " within ".join(slices)
        )
        spikes[where].append(r)
    found = [
        f"component {own[0]} is a spike at {where}"
        if len(own) == 1
        else f"components {in_words(own)} are spikes at {where}"
        for where, own in spikes.items()
    ]
    if not found:
        return []
    return [
        f"{in_words(found, most=3)}, counted from 0. Check the data there for outliers, and hide "
        "them with NaN or --mask; or try a lower rank."
    ]


def of_thin_slices(tensor: TensorData, rank: int, axes: Sequence[Axis]) -> list[str]:
    """Slices whose readings cannot determine their row of the factor. Empty ones are told apart."""
    if not tensor.has_gaps:
        return []
    thin = []
    for mode, readings in enumerate(tensor.counts()):
        thin += [
            _slice_name(mode, i, axes)
            for i in np.flatnonzero((readings > 0) & (readings < rank)).tolist()
        ]
    if not thin:
        return []
    return [
        f"there are fewer entries than the rank ({rank}) in {in_words(thin, most=4)}, counted "
        "from 0. The factors' rows there are not determined; drop those slices, or lower the rank."
    ]


def of_drowned_slices(drowned: Sequence[Sequence[int]], axes: Sequence[Axis]) -> list[str]:
    """`drowned` has, for each mode, the slices whose entries are mostly outliers."""
    names = [_slice_name(mode, i, axes) for mode, own in enumerate(drowned) for i in own]
    if not names:
        return []
    return [
        f"most entries were set aside in {in_words(names, most=4)}, counted from 0. The factors' "
        "rows there mean little; leave those slices out with --exclude, or try a higher rank."
    ]


def of_wild_filling(datafit: Datafit, ranges: Array | None) -> list[str]:
    """`ranges` are those of a `Survey`."""
    if ranges is None:
        return []
    low, high, filled_low, filled_high = ranges
    # An empty slice is filled with zeros, and constant data has no range of its own.
    margin = _WILD * (max(high, 0) - min(low, 0))
    if not max(filled_high - high, low - filled_low) > margin:
        return []
    ends = datafit.to_data_units(np.array([filled_low, filled_high, low, high]) / datafit.norm)
    warning = (
        "the imputed values run from {:.3g} to {:.3g}, far outside the data's {:.3g} to {:.3g}, "
        "so do not use them. Try a lower rank, or --nonneg if the data allow it."
    )
    return [warning.format(*ends)]


def of_overshooting(loss: Loss, relative_error: float) -> list[str]:
    if not (loss.is_lenient and relative_error > _WILD):
        return []
    return [
        f"the model lies far above the data in places (relative error {relative_error:.3g}), which "
        f"--loss {loss.name} hardly minds, so distrust its large values. Try --ridge 1e-3, a "
        "higher rank, or --loss poisson."
    ]


def _slice_name(mode: int, index: int, axes: Sequence[Axis]) -> str:
    axis = axes[mode] if axes else Axis()
    label = "" if axis.values is None else f" ({axis.values[index]})"
    return f"slice {index}{label} of {mode_title(mode, axes)}"
