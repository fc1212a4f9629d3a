"""Scores for new samples, and how far to trust them."""

import csv
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.analysis.outliers import leverage
from mpiparo.analysis.scoring import Scorer
from mpiparo.arrays import Array, Shape
from mpiparo.axes import plain_labels
from mpiparo.checks import as_path
from mpiparo.data.distribution import distribute
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import Job
from mpiparo.data.options import DataOptions
from mpiparo.data.tensor import TensorData
from mpiparo.errors import InputError, printable, some
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, replacing
from mpiparo.kernels.packing import pack
from mpiparo.model import Model
from mpiparo.naming import Mode, mode_title
from mpiparo.objective.evaluation import entry_by_entry
from mpiparo.objective.losses import as_loss, check_data
from mpiparo.objective.losses.huber import Huber
from mpiparo.objective.losses.squares import SQUARES, Loss
from mpiparo.objective.screening import Bounds
from mpiparo.objective.spec import was_weighted
from mpiparo.parallel.team import Team
from mpiparo.search.refusals import obstacles

_MOST_SHOWN = 20
_MOST_SCORES_SHOWN = 6
_MOST_NAMED = 8
# A score is unknown if the places of the gaps multiply its standard error by more than this.
_BLURRED = 100.0
# A sample fits badly at this many times the residual of the model's own.
_FAR = 3.0
_EXACT = 1e-5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Projection:
    """New samples, as a model describes them.

    Attributes
    ----------
    scores
        (samples, R), on the scale of `weights * factors[mode]`; NaN where a sample's entries
        do not determine a score.
    relative_errors
        Each sample's ‖y − x‖/‖y‖, after any centring and scaling.
    leverage
        How far each lies from the model's own samples, whose leverage is at most 1.
    labels
        The samples' names, or their positions.
    scales
        What each sample was divided by, if the model scales within their mode; otherwise None.
    profiles
        Under PARAFAC2, each sample's own; otherwise empty.
    notes, warnings
        How the samples were read, and whose scores to beware of.
    """

    scores: Array
    relative_errors: Array
    leverage: Array
    labels: Array
    scales: Array | None = None
    profiles: tuple[Array, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        names = [str(label)[:30] for label in self.labels[:_MOST_SHOWN]]
        width, shown = max(6, *map(len, names)), self.scores[:, :_MOST_SCORES_SHOWN]
        titles = "error", "leverage", *(f"score {r}" for r in range(shown.shape[1]))
        lines = ["sample".ljust(width) + "".join(f"{title:>11}" for title in titles)]
        for name, *row in zip(names, self.relative_errors, self.leverage, *shown.T, strict=False):
            lines.append(name.ljust(width) + "".join(f"{value:11.4g}" for value in row))
        lines += [f"... and {len(self.labels) - len(names)} more"] * (len(self.labels) > len(names))
        if hidden := self.scores.shape[1] - shown.shape[1]:
            lines[0] += f"  ... and {hidden} more"
        lines += [f"note: {note}" for note in self.notes]
        return printable("\n".join(lines + [f"warning: {text}" for text in self.warnings]))

    def save(self, path: PathLike) -> None:
        """Write a CSV file with a row for each sample, replacing any such file."""
        scores = [f"component_{r}" for r in range(self.scores.shape[1])]
        rows = np.column_stack([self.scores, self.relative_errors, self.leverage]).tolist()
        with (
            replacing(as_path("the output", path)) as draft,
            draft.open("w", encoding="utf-8-sig", newline="") as file,
        ):
            csv.writer(file).writerow(["sample", *scores, "relative_error", "leverage"])
            labelled = zip(self.labels.tolist(), rows, strict=True)
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerows([inert(label), *row] for label, row in labelled)


def project(
    model: Model,
    frame: Frame,
    options: Mapping[str, Any],
    data: DataOptions,
    key: Mode,
    world: Team,
) -> Projection:
    """`frame` and `options` are those of the model's result. Collective."""
    weighted, steps = world.broadcast(data.is_weighted), frame.preprocessing
    with world.together():
        mode = frame.number("--mode", key)
        loss, nonneg = _terms(options, mode)
    if len(model.shape) == 2 and getattr(data.tensor, "ndim", 0) == 1:
        data = dataclasses.replace(data, tensor=np.expand_dims(np.asanyarray(data.tensor), mode))

    def job(new: Frame) -> Job:
        has_weights = weighted or "weights" in new.shared or "weights_column" in new.reading
        if was_weighted(options) and not has_weights:
            raise InputError(
                "the model was fitted with entry weights that its samples do not share. Give "
                "--entry-weights for the new samples too."
            )
        dense = obstacles([f"--loss {loss.name}", *["--center"] * bool(steps.offsets)])
        if "outlier_bounds" in options:
            dense["streamed"] = "a model that sets outliers aside"
        return Job(shape=new.shape, rank=model.rank, residue=False, masked=True, obstacles=dense)

    alike: dict[str, Any] = {"center": list(steps.offsets), "scale": list(steps.scales)}
    data = dataclasses.replace(data, like=frame, samples=mode, **alike)
    with distribute(data, world, job) as found:
        plain = found.tensor
        with world.together():
            check_data(plain, loss)
        datafit = entry_by_entry(plain, loss)
        rates = np.array(options.get("penalty_rates", np.zeros(model.rank)))
        centre = np.zeros(model.rank)
        own_scores = datafit.from_data_units(model.weights) * model.factors[mode]
        if "shrinkage_rates" in options:
            pulls = np.array(options["shrinkage_rates"][mode])
            rates, centre = rates + pulls, own_scores.mean(axis=0) * pulls / (rates + pulls)
        parts = [f[found.rows.get(n, ...)].T[None] for n, f in enumerate(model.factors)]
        parts[mode] = np.zeros((1, model.rank, plain.shape[mode]))
        scorer = Scorer(datafit, parts, mode, rates, centre, nonneg)
        with np.errstate(all="ignore"):
            if "outlier_bounds" in options:
                usual = np.median(own_scores, axis=0)
                scores = scorer.screened(Bounds(*options["outlier_bounds"]), usual)
            else:
                scores = scorer.best()
            residuals = scorer.squared_errors(scores)
            errors = np.where(residuals > 0, np.sqrt(residuals / plain.slice_squares()[mode]), 0)
        counts = plain.counts()[mode]
        shares = counts / (math.prod(model.shape) / model.shape[mode])
        thin = counts < (1 if rates.all() else model.rank)
        unknown = np.repeat(thin[:, None], model.rank, axis=1)
        if shares.min() < 1 and not rates.all():
            unknown |= _blurred(model, mode, plain, scorer, shares)
    scores = datafit.to_data_units(scores.T)
    scores[unknown], errors[thin] = np.nan, np.nan
    values = found.frame.axis(mode).values
    labels = np.arange(len(scores)) if values is None else plain_labels(values)
    with np.errstate(all="ignore"):
        sizes = np.ldexp(np.sqrt(residuals / shares), datafit.data.exponent)
        strange = _fit_badly(model, mode, errors, sizes)
        influence = leverage(
            model.factors[mode], np.where(model.weights > 0, scores / model.weights, 0)
        )
    return world.broadcast(
        Projection(
            scores=scores,
            relative_errors=errors,
            leverage=influence,
            labels=labels,
            scales=found.frame.preprocessing.scales.get(mode),
            notes=found.notes,
            warnings=(
                *found.warnings,
                *_of_preprocessing(frame, mode, found.frame.shape),
                *doubts_of_samples(labels, unknown.sum(axis=1) > 0, strange),
            ),
        )
    )


def _gram(model: Model, skipped: int = -1) -> Array:
    grams = [factor.T @ factor for n, factor in enumerate(model.factors) if n != skipped]
    return np.asarray(np.prod(grams, axis=0))


def _blurred(model: Model, mode: int, plain: TensorData, scorer: Scorer, shares: Array) -> Array:
    """(samples, R): the scores that lose far more to the gaps than to as many at random places."""

    def variances(grams: Array) -> Array:
        return np.linalg.inv(grams + 1e-12 * np.eye(model.rank)).diagonal(axis1=-2, axis2=-1)

    datafit = entry_by_entry(plain.reweighted(None), SQUARES)
    ones, parts = np.ones((1, model.rank)), scorer.parts
    grams = datafit.equations(ones, parts, scorer.mode, datafit.scales(ones, pack(parts))).gram[0]
    own = variances(np.moveaxis(grams, -1, 0) if grams.ndim == 3 else grams)
    return np.asarray(own * shares[:, None] > _BLURRED**2 * variances(_gram(model, mode)))


def _fit_badly(model: Model, mode: int, errors: Array, residuals: Array) -> Array:
    """By both measures: a faint sample has a large error, and a bright one a large residual."""
    usual = max(getattr(model, "relative_error", math.inf), _EXACT)
    peak = model.weights.max()
    weights = model.weights / peak
    size = peak * np.sqrt(weights @ _gram(model) @ weights / model.shape[mode])
    return np.asarray((errors > _FAR * usual) & (residuals > _FAR * usual * size))


def _of_preprocessing(model: Frame, mode: int, shape: Shape) -> list[str]:
    """Some steps are measured within each sample, and so anew for a new one."""
    steps, found = model.preprocessing, []
    if mode in steps.scales:
        found.append(
            "the model scales each sample to one size, so the scores show proportions and not "
            "amounts. Multiply each row by its entry of `scales`, or fit without scaling that mode."
        )
    if lacking := [n for n in steps.offsets if n != mode and shape[n] < model.shape[n]]:
        found.append(
            f"the model centres across {mode_title(lacking[0], model.axes)}, of which the new data "
            "lacks some labels. Its means then differ, and so the scores may be wrong."
        )
    return found


def doubts_of_samples(labels: Array, unknown: Array, strange: Array) -> list[str]:
    def named(chosen: Array) -> str:
        return f"sample{'s' * int(chosen.sum() > 1)} {some(list(labels[chosen]), _MOST_NAMED)}"

    found = []
    if unknown.any():
        found.append(
            f"there are too few entries of {named(unknown)} where some components lie, so those "
            "scores are NaN."
        )
    if strange.any():
        found.append(
            f"the model fits {named(strange)} far worse than its own samples, so the scores may "
            "be wrong. Hide what was hidden from the model, or look for something that it lacks."
        )
    return found


def fitted_loss(options: Mapping[str, Any]) -> Loss:
    """That of a result, with whatever its fit estimated now fixed."""
    threshold = options.get("threshold")
    return as_loss(options.get("loss", "squares") if threshold is None else Huber(threshold))


def _terms(options: Mapping[str, Any], mode: int) -> tuple[Loss, bool]:
    """The loss, and whether the scores are nonnegative."""
    specs = options.get("constraints", {}).get(str(mode), [])
    if ties := [spec.partition(":")[0] for spec in specs if spec != "nonneg"]:
        raise InputError(
            f"mode {mode} of the model is {ties[0]}, which ties its samples to one another, so new "
            "ones have no scores by themselves. Project along another mode, or fit all together."
        )
    loss, modes = fitted_loss(options), options.get("nonneg") or []
    return loss, modes is True or mode in modes or bool(specs) or loss.needs_positive_model
