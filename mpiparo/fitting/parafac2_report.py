"""From a search for a PARAFAC2 model to its result. Collective."""

import dataclasses
import math
from typing import Any

import numpy as np

from mpiparo.analysis.consistency import obstacle
from mpiparo.analysis.diagnostics import Start, diagnose
from mpiparo.analysis.outliers import clear_outliers
from mpiparo.analysis.similarity import factor_match_score
from mpiparo.analysis.survey import Survey
from mpiparo.arrays import Array
from mpiparo.data.ragged import Ragged
from mpiparo.data.shared_slices import SharedSlices
from mpiparo.errors import in_words
from mpiparo.fitting.report import ENDINGS
from mpiparo.model import Model
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.results.parafac2 import Parafac2Result
from mpiparo.results.summaries import slice_names
from mpiparo.search.parafac2 import Parafac2Search
from mpiparo.search.records import History
from mpiparo.search.stopping import StopReason
from mpiparo.solvers.parafac2 import signs
from mpiparo.solvers.parafac2.models import Models, polar
from mpiparo.solvers.parafac2.sweep import filled
from mpiparo.version import versions

# A score counts once its square is this many times what a profile of pure noise would have.
_NOTICEABLE, _SPARE_ROWS = 3.0, 10
_FEWEST_SAMPLES = 4
_CONSTANT = 1e-3


def report(
    data: SharedSlices,
    search: Parafac2Search,
    reason: StopReason,
    options: dict[str, Any],
    paths: list[str],
    seconds: float,
) -> Parafac2Result:
    ragged, team = data.ragged, data.ragged.team
    models = signs.upright(ragged, search.model(), search.nonneg)
    flips = signs.flip_gains(ragged, models)[0]
    *by_slice, by_column = _measured(ragged, models, search.nonneg.profiles)
    own = list(zip(models.scores[0], flips, *by_slice, strict=True))
    scores, gains, profiles, cores, squares = zip(*ragged.gathered(own), strict=True)
    lengths = np.linalg.norm(scores, axis=0)
    order = team.broadcast(np.argsort(-lengths, kind="stable"))
    unit = np.divide(
        scores, lengths, out=np.full(np.shape(scores), ragged.count**-0.5), where=lengths > 0
    )
    factors = [
        np.ascontiguousarray(f[:, order]) for f in (unit, models.blueprint[0], models.loadings[0])
    ]
    model, error = Model(lengths[order], factors, data.axes), math.sqrt(sum(squares))
    starts, variance = _starts(search, model, error, reason, data.norm), search.noise * error**2
    survey = Survey(error, error, [], _consistency(model, np.array(cores)[..., order]), None)
    shares = [
        np.divide(own, error**2 or 1) for own in (squares, np.full(model.rank, np.nan), by_column)
    ]
    # Slices are compared by the size of their entries, and each has fitted its own profiles.
    rows = np.array([own.sum() for own in data.used])
    typical = dataclasses.replace(
        model, factors=[factors[0] / np.sqrt(rows)[:, None], *factors[1:]]
    )
    outliers = clear_outliers(
        typical, 0, shares[0], data.readings - (rows - 1) * model.rank, error, SQUARES
    )
    diagnostics = dataclasses.replace(
        diagnose(survey, model, starts), outliers=(tuple(outliers), (), ())
    )
    notes, warnings = _of_signs(model, np.array(gains)[:, order], rows, search, error)
    warnings = (
        _doubts(
            search,
            model,
            reason,
            diagnostics.degenerate_components,
            [own[:, order] for own in profiles],
        )
        + warnings
    )
    stages, errors, times = map(np.array, zip(*search.trace, strict=True))
    progress = {name: getattr(search, name) for name in ("rounds", "is_found", "is_doubtful")}
    with np.errstate(over="ignore"):
        objectives = (data.norm * np.append(errors, error)) ** 2 / 2
    found = Parafac2Result(
        weights=data.norm * model.weights,
        factors=factors,
        axes=data.axes,
        profiles=tuple(
            _in_all_rows(own[:, order], used) for own, used in zip(profiles, data.used, strict=True)
        ),
        profile_axes=data.row_axes,
        relative_error=error,
        objective=float(objectives[-1]),
        n_iter=len(errors) - 1,
        stop_reason=reason,
        history=History(
            np.arange(len(errors)), errors, times, stages, np.nan * errors, objectives[:-1]
        ),
        starts=starts,
        diagnostics=diagnostics,
        slice_errors=tuple(shares),
        method="parafac2",
        layout="slices",
        processes=team.size,
        seed=search.seed,
        seconds=seconds,
        options=options
        | data.frame.described()
        | {
            "noise": data.norm * math.sqrt(variance),
            "search": progress | {"errors": [end.error for end in search.ends]},
        },
        provenance={"versions": versions(), "paths": {"data": paths} if paths else {}},
        notes=(*data.notes, *notes),
        warnings=(*data.warnings, *warnings),
    )
    return team.broadcast(found)


def _measured(
    data: Ragged, models: Models, nonneg: bool
) -> tuple[list[Array], list[Array], list[float], Array]:
    """For each of this process's slices: its profiles, P_kᵀ X_k A, and its squared residuals;
    and those of each column. Slices go one by one, lest a profile reach into the padding."""
    (a,), (b,), (c,) = models.loadings, models.blueprint, models.scores
    values = data.matrices([own.reshape(own.shape[-3:]) for own in filled(data, models)])
    profiles, cores, squares, by_column = (
        data.matrices([own[0] for own in models.profiles]),
        [],
        [],
        np.zeros(len(a)),
    )
    for k, (x, given) in enumerate(zip(values, data.with_gaps(), strict=True)):
        image = x @ a
        basis = polar((profiles[k] if nonneg else image * c[k]) @ b.T)
        profiles[k] = np.maximum(profiles[k], 0) if nonneg else basis @ b
        own = np.nansum(np.square(given - (profiles[k] * c[k]) @ a.T), axis=0)
        cores.append(basis.T @ image)
        squares.append(float(own.sum()))
        by_column += own
    return profiles, cores, squares, data.team.add(by_column)


def _in_all_rows(profiles: Array, used: Array) -> Array:
    found = np.full((len(used), profiles.shape[1]), np.nan)
    found[used] = profiles
    return found


def _consistency(model: Model, cores: Array) -> tuple[float | None, str | None]:
    """That of the CP model of the slices P_kᵀ X_k (Kamstrup-Nielsen, Johnsen and Bro, 2013)."""
    if note := obstacle(model):
        return None, note
    scores, blueprint, loadings = model.factors
    turned = np.linalg.solve(blueprint, cores) @ np.linalg.inv(loadings.T @ loadings)
    core = np.tensordot(np.linalg.pinv(scores) / model.weights[:, None], turned, 1)
    core[np.diag_indices(model.rank, 3)] -= 1
    return float(100 * (1 - np.vdot(core, core) / model.rank)), None


def _starts(
    search: Parafac2Search, model: Model, error: float, reason: StopReason, norm: float
) -> tuple[Start, ...]:
    """Only the best was finished. The others are as far behind it as they were before."""
    ends, rows, iterations = search.ends, [], len(search.trace) - 1
    best = min(ends, key=lambda end: end.error, default=None)
    for index, end in enumerate(ends or [best]):
        own, weights, match = error, model.weights, 1.0
        if end and best and end is not best:
            own, match = math.sqrt(error**2 + end.error**2 - best.error**2), end.match
        if end and end is not best and end.model:
            scores = np.abs(search.data.gathered(list(end.model.scores[0])))
            ours = model.weights, [np.abs(model.factors[0]), model.factors[2]]
            match = factor_match_score(ours, [scores, end.model.loadings[0]])
            weights = np.linalg.norm(scores, axis=0)
        how = (end.iterations, end.reason) if end and end is not best else (iterations, reason)
        rows.append(
            Start(
                index,
                own,
                how[0],
                norm * float(weights.max()),
                how[1],
                match,
                (norm * own) * (norm * own) / 2,
            )
        )
    return tuple(rows)


def _of_signs(
    model: Model, gains: Array, rows: Array, search: Parafac2Search, error: float
) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    scores = model.weights * model.factors[0]
    spreads = np.linalg.pinv(model.factors[2].T @ model.factors[2]).diagonal()
    of_noise = search.noise * error**2 * np.outer(rows + _SPARE_ROWS, spreads)
    counts = (scores**2 > _NOTICEABLE * of_noise + 1e-12) & search.has_open_signs
    doubtful = counts & (gains > -search.sign_margin * error**2 - 1e-12)
    inverted, unsure = (
        np.flatnonzero(own.any(axis=1)).tolist() for own in (counts & (scores < 0), doubtful)
    )
    notes, warnings = [], []
    if inverted:
        notes.append(
            f"Some scores are negative in {slice_names(model, 0, inverted)}, where components "
            "correlate with the opposite sign. Most scores of each sample are taken to be positive."
        )
    if unsure and inverted:
        warnings.append(
            f"the data leaves the signs of some scores open in {slice_names(model, 0, unsure)}. "
            "They may be of the other sign, with their profiles negated."
        )
    return notes, warnings


def _doubts(
    search: Parafac2Search,
    model: Model,
    reason: StopReason,
    degenerate: tuple[int, ...],
    profiles: list[Array],
) -> list[str]:
    found = ["".join(ENDINGS[reason])] if reason in ENDINGS else []
    if degenerate:
        found.append(
            f"components {in_words(degenerate)} (counted from 0) are degenerate: they largely "
            "cancel one another. Try a lower rank, or --nonneg if the data allow it."
        )
    if search.is_doubtful:
        found.append(
            f"this may be a local minimum, which {len(search.ends)} starts could not confirm. Try "
            f"more (--starts {4 * len(search.ends)}), a lower rank, or --nonneg if the data allow it."
        )
    if model.rank > 1 and model.shape[0] < _FEWEST_SAMPLES and not search.nonneg.profiles:
        found.append(
            f"with fewer than {_FEWEST_SAMPLES} samples the components are not unique. Give more "
            "samples, or --nonneg if the data allow it."
        )
    gram = model.factors[1].T @ model.factors[1]
    if (gap := max(np.abs(own.T @ own - gram).max() for own in profiles)) > _CONSTANT:
        found.append(
            f"the cosines between the nonnegative profiles still differ by {gap:.2g} from sample "
            "to sample, where PARAFAC2 has them equal. Let the fit go on."
        )
    return found
