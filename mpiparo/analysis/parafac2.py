"""How far a PARAFAC2 model can be trusted. Not collective.

Its factors are the scores, B and the loadings, and its weights are in units of the data's norm.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mpiparo.analysis.consistency import obstacle
from mpiparo.analysis.diagnostics import Diagnostics
from mpiparo.analysis.outliers import clear_outliers
from mpiparo.analysis.ranks import STABLE
from mpiparo.arrays import Array
from mpiparo.errors import in_words
from mpiparo.model import Model
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.solvers.parafac2.models import Nonneg
from mpiparo.solvers.parafac2.signs import ROUNDING, SURELY_NEGATIVE

# A score counts once its square is this many times what a profile of pure noise would have.
_NOTICEABLE, _SPARE_ROWS = 3.0, 10
_FEWEST_SAMPLES = 4
_CONSTANT = 1e-3


def core_consistency(model: Model, cores: Array) -> tuple[float | None, str | None]:
    """That of the CP model of the slices P_kᵀ X_k (Kamstrup-Nielsen, Johnsen and Bro, 2013).

    `cores` are those slices times the loadings.
    """
    if note := obstacle(model):
        return None, note
    scores, blueprint, loadings = model.factors
    turned = np.linalg.solve(blueprint, cores) @ np.linalg.inv(loadings.T @ loadings)
    core = np.tensordot(np.linalg.pinv(scores) / model.weights[:, None], turned, 1)
    core[np.diag_indices(model.rank, 3)] -= 1
    return float(100 * (1 - np.vdot(core, core) / model.rank)), None


def outlying_samples(model: Model, squares: Array, rows: Array, readings: Array) -> list[int]:
    """Slices are compared by the size of their entries, and each has fitted its own profiles."""
    factors = [model.factors[0] / np.sqrt(rows)[:, None], *model.factors[1:]]
    typical, left = dataclasses.replace(model, factors=factors), readings - (rows - 1) * model.rank
    return clear_outliers(typical, 0, squares, left, float(np.sqrt(squares.sum())), SQUARES)


def of_signs(model: Model, gains: Array, rows: Array, variance: float) -> list[list[int]]:
    """The samples with a negative score, and those with a sign that the data leaves open."""
    scores, loadings = model.weights * model.factors[0], model.factors[2]
    spreads = np.linalg.pinv(loadings.T @ loadings).diagonal()
    counts = scores**2 > _NOTICEABLE * variance * np.outer(rows + _SPARE_ROWS, spreads) + ROUNDING
    kinds = scores < 0, gains > -SURELY_NEGATIVE * variance - ROUNDING
    return [np.flatnonzero((counts & own).any(axis=1)).tolist() for own in kinds]


def doubts(
    model: Model, profiles: Sequence[Array], nonneg: Nonneg, diagnostics: Diagnostics
) -> list[str]:
    found = []
    if degenerate := diagnostics.degenerate_components:
        found.append(
            f"components {in_words(degenerate)} (counted from 0) are degenerate: they largely "
            "cancel one another. Try a lower rank, or --nonneg if the data allow it."
        )
    if model.rank > 1 and model.shape[0] < _FEWEST_SAMPLES and not nonneg.profiles:
        found.append(
            f"with fewer than {_FEWEST_SAMPLES} samples the components are not unique. Give more "
            "samples, or --nonneg if the data allow it."
        )
    elif (match := diagnostics.start_agreement) is not None and match < STABLE:
        found.append(
            f"starts that fit as well have other components (factor match {match:.2f}), so the "
            "data hardly determines them. Try a lower rank, or --nonneg if the data allow it."
        )
    gram = model.factors[1].T @ model.factors[1]
    if (gap := max(np.abs(own.T @ own - gram).max() for own in profiles)) > _CONSTANT:
        found.append(
            f"the cosines between the nonnegative profiles still differ by {gap:.2g} from sample "
            "to sample, where PARAFAC2 has them equal. Let the fit go on."
        )
    return found
