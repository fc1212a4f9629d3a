"""From a search for a PARAFAC2 model to its result. Collective."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo.analysis import parafac2 as analysis
from mpiparo.analysis.diagnostics import Start, diagnose
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.analysis.survey import Survey
from mpiparo.arrays import Array
from mpiparo.data.shared_slices import SharedSlices
from mpiparo.fitting.report import ENDINGS
from mpiparo.model import Model
from mpiparo.results.parafac2 import Parafac2Result
from mpiparo.results.summaries import slice_names
from mpiparo.search.parafac2.search import Parafac2Search
from mpiparo.search.records import History
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.parafac2 import signs
from mpiparo.solvers.parafac2.models import polar
from mpiparo.solvers.parafac2.sweep import filled
from mpiparo.version import versions

# The fields of a search that a checkpoint keeps among its options.
PROGRESS = ("races", "is_found", "is_doubtful")


@dataclass(frozen=True, eq=False)
class _Measured:
    """The best model with its components in order, and for each of all slices: its profiles,
    P_kᵀ X_k A, the gains of its flips, and its squared residuals."""

    model: Model
    profiles: tuple[Array, ...]
    cores: Array
    gains: Array
    squares: Array
    by_column: Array

    @classmethod
    def of(cls, data: SharedSlices, search: Parafac2Search) -> Self:
        ragged, team = data.ragged, data.ragged.team
        models = signs.upright(ragged, search.model(), search.nonneg)
        lengths = np.sqrt(team.add(np.square(models.scores[0]).sum(axis=0)))
        order = np.argsort(-lengths, kind="stable")
        models, lengths = models.mapped(lambda array: array[..., order]), lengths[order]
        (a,), (b,), (scores,) = models.loadings, models.blueprint, models.scores
        values = ragged.matrices([own.reshape(own.shape[-3:]) for own in filled(ragged, models)])
        profiles = ragged.matrices([own[0] for own in models.profiles or ()])
        mine, by_column = [], np.zeros(len(a))
        flips = signs.flip_gains(ragged, models)[0]
        # Slices go one by one, lest a profile reach into the padding.
        for x, given, f, c, gains in zip(
            values, ragged.with_gaps(), profiles, scores, flips, strict=True
        ):
            image = x @ a
            basis = polar((f if search.nonneg.profiles else image * c) @ b.T)
            final = np.maximum(f, 0) if search.nonneg.profiles else basis @ b
            squares = np.nansum(np.square(given - (final * c) @ a.T), axis=0)
            mine.append((final, c, basis.T @ image, gains, squares.sum()))
            by_column += squares
        finals, *rest = zip(*ragged.gathered(mine), strict=True)
        scores, cores, gains, squares = map(np.array, rest)
        unit = np.where(lengths > 0, scores / (lengths + (lengths == 0)), ragged.count**-0.5)
        model = Model(lengths, [unit, b.copy(), a.copy()], data.axes)
        return cls(model, finals, cores, gains, squares, team.add(by_column))

    @property
    def error(self) -> float:
        return math.sqrt(self.squares.sum())


def report(
    data: SharedSlices,
    search: Parafac2Search,
    reason: StopReason,
    options: dict[str, Any],
    paths: list[str],
) -> Parafac2Result:
    found = _Measured.of(data, search)
    model, error, rows = found.model, found.error, np.array([own.sum() for own in data.used])
    starts = _starts(search, found, reason, data.norm)
    survey = Survey(error, error, [], analysis.core_consistency(model, found.cores), None)
    outliers = tuple(analysis.outlying_samples(model, found.squares, rows, data.readings))
    diagnostics = dataclasses.replace(diagnose(survey, model, starts), outliers=(outliers, (), ()))
    notes, warnings = _of_search(search, found, rows, reason)
    warnings += analysis.doubts(model, found.profiles, search.nonneg, diagnostics)
    progress = {name: getattr(search, name) for name in PROGRESS}
    own = {
        "noise": data.norm * error * math.sqrt(search.noise),
        "search": progress | {"errors": [end.error for end in search.ends]},
    }
    by_slice = found.squares, np.full(model.rank, np.nan), found.by_column
    result = Parafac2Result(
        weights=data.norm * model.weights,
        factors=model.factors,
        axes=data.axes,
        profiles=tuple(map(_in_all_rows, found.profiles, data.used)),
        profile_axes=data.row_axes,
        relative_error=error,
        objective=objective_of(data.norm, error),
        n_iter=len(search.trace) - 1,
        stop_reason=reason,
        history=_history(search, data.norm),
        starts=starts,
        diagnostics=diagnostics,
        slice_errors=tuple(squares / (error**2 or 1) for squares in by_slice),
        method="parafac2",
        layout="slices",
        processes=data.ragged.team.size,
        seed=search.seed,
        seconds=search.clock(),
        options=options | data.frame.described() | own,
        provenance={"versions": versions(), "paths": {"data": paths} if paths else {}},
        notes=(*data.notes, *notes),
        warnings=(*data.warnings, *warnings),
    )
    return data.ragged.team.broadcast(result)


def objective_of(norm: float, error: float) -> float:
    # A product of floats overflows to infinity, where a power would raise.
    return (norm * error) * (norm * error) / 2


def _history(search: Parafac2Search, norm: float) -> History:
    stages, errors, times = map(np.array, zip(*search.trace, strict=True))
    objectives = np.array([objective_of(norm, error) for error in errors.tolist()])
    return History(np.arange(len(errors)), errors, times, stages, np.nan * errors, objectives)


def _in_all_rows(profiles: Array, used: Array) -> Array:
    found = np.full((len(used), profiles.shape[1]), np.nan)
    found[used] = profiles
    return found


def _starts(
    search: Parafac2Search, found: _Measured, reason: StopReason, norm: float
) -> tuple[Start, ...]:
    """Only the best was finished. The others are as far behind it as they were before."""
    (weights, (scores, _, loadings)), error = found.model, found.error
    how = len(search.trace) - 1, norm * float(weights[0]), reason
    best = Start(0, error, *how, 1.0, objective_of(norm, error))
    rows, first = [], min(search.ends, key=lambda end: end.error, default=None)
    for index, end in enumerate(search.ends):
        if first is None or end is first:
            rows.append(dataclasses.replace(best, index=index))
            continue
        own = math.sqrt(error**2 + end.error**2 - first.error**2)
        match, largest = end.match, best.largest_weight
        if end.model:
            sizes = np.abs(search.data.gathered(list(end.model.scores[0])))
            ours = weights, [np.abs(scores), loadings]
            match = factor_match_score(ours, [sizes, end.model.loadings[0]])
            largest = norm * float(np.linalg.norm(sizes, axis=0).max())
        row = index, own, end.iterations, largest, end.reason
        rows.append(Start(*row, match, objective_of(norm, own)))
    return tuple(rows) or (best,)


def _of_search(
    search: Parafac2Search, found: _Measured, rows: Array, reason: StopReason
) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    notes, warnings = list[str](), ["".join(ENDINGS[reason])] if reason in ENDINGS else []
    if search.is_doubtful:
        warnings.append(
            f"this may be a local minimum, which {len(search.ends)} starts could not confirm. Try "
            f"--starts {4 * len(search.ends)}, a lower rank, or --nonneg if the data allow it."
        )
    if not search.nonneg.leaves_signs_open:
        return notes, warnings
    model, variance = found.model, search.noise * found.error**2
    inverted, unsure = analysis.of_signs(model, found.gains, rows, variance)
    if inverted:
        notes.append(
            f"Some scores are negative in {slice_names(model, 0, inverted)}, where components "
            "correlate with the opposite sign. Most scores of each sample are taken to be positive."
        )
    if inverted and unsure:
        warnings.append(
            f"the data leaves the signs of some scores open in {slice_names(model, 0, unsure)}. "
            "They may be of the other sign, with their profiles negated."
        )
    return notes, warnings
