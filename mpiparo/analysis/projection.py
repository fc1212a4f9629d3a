"""Scores for new samples: the best rows of one factor, with the other factors as they are.

Each sample is a convex problem of its own. It takes Newton steps, which are shortened until its
loss falls; under least squares the first step is the answer.
"""

import csv
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.analysis.alignment import Alignment
from mpiparo.analysis.outliers import leverage
from mpiparo.arrays import Array, Shape
from mpiparo.axes import plain_labels
from mpiparo.checks import as_path, whole_number
from mpiparo.data.dense import Dense
from mpiparo.data.distribution import distribute
from mpiparo.data.layouts import Job, dense_job
from mpiparo.data.options import DataOptions
from mpiparo.data.preprocessing import Preprocessing, hide, preprocess
from mpiparo.data.slices import readings, slice_squares
from mpiparo.errors import InputError, log, printable
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, replacing
from mpiparo.kernels import normal
from mpiparo.kernels.equations import Equations
from mpiparo.kernels.packing import pack
from mpiparo.model import Axis, Model
from mpiparo.objective.judging import as_lossy, check_range
from mpiparo.objective.losses import SQUARES, Huber, Loss, as_loss
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.screening import Bounds, without
from mpiparo.parallel.team import Team

_MOST_STEPS, _MOST_HALVINGS = 300, 20
_SCREENINGS = 2
_SETTLED = 1e-11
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
        (samples, R), on the scale of `weights * factors[mode]`; NaN where a sample's readings
        do not determine a score.
    relative_errors
        Each sample's ‖y − x‖/‖y‖, after any centring and scaling.
    leverage
        How far each lies from the model's own samples, whose leverage is at most 1.
    labels
        The samples' names, or their positions.
    notes, warnings
        How the samples were read, and whose scores to beware of.
    """

    scores: Array
    relative_errors: Array
    leverage: Array
    labels: Array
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
    preprocessing: Preprocessing,
    options: Mapping[str, Any],
    data: DataOptions,
    mode: int,
    world: Team,
) -> Projection:
    """`options` are those of the model's result. Collective."""
    weighted = world.broadcast(data.entry_weights is not None)
    with world.together():
        mode = whole_number("mode", mode, 0, len(model.shape) - 1)
        loss, nonneg = _terms(options, mode, weighted)
    if len(model.shape) == 2 and getattr(data.tensor, "ndim", 0) == 1:
        data = dataclasses.replace(data, tensor=np.expand_dims(np.asanyarray(data.tensor), mode))

    def job(shape: Shape) -> Job:
        return dense_job(shape, model.rank, "project", masked=True)

    data = dataclasses.replace(data, samples=(len(model.shape), mode))
    with distribute(data, world, job) as found:
        excluded = {int(n): places for n, places in options.get("exclude", {}).items()}
        with world.together():
            alignment = Alignment.of(model, mode, found.tensor.shape, found.axes, excluded)
            plain = hide(found.tensor, alignment.surplus)
            check_range(plain, loss)
        for note in alignment.notes if world.is_root else ():
            log.info("%s", note)
        plain, own = preprocess(plain, *alignment.steps(preprocessing))[0], alignment.samples
        tensor = as_lossy(plain, loss, found.entry_weights)
        rates = np.array(options.get("penalty_rates", np.zeros(model.rank)))
        centre = np.zeros(model.rank)
        if "shrinkage_rates" in options:
            pulls = np.array(options["shrinkage_rates"][mode])
            typical = tensor.from_data_units(model.weights) * model.factors[mode].mean(axis=0)
            rates, centre = rates + pulls, typical * pulls / (rates + pulls)
        parts = [f.T[None] for f in alignment.factors(model)]
        scorer = _Scorer(tensor, parts, own, rates, centre, nonneg)
        with np.errstate(all="ignore"):
            scores = scorer.best()
            for _ in range(_SCREENINGS * ("outlier_bounds" in options)):
                bounds = Bounds(*options["outlier_bounds"])
                far = bounds.exceeded(tensor, np.ones(model.rank), scorer.packed(scores))
                scores = dataclasses.replace(scorer, tensor=without(tensor, far, loss)).best(scores)
            residuals = scorer.squared_errors(scores)
            errors = np.where(residuals > 0, np.sqrt(residuals / slice_squares(plain)[own]), 0)
        counts = readings(plain)[own]
        shares = counts / (math.prod(model.shape) / model.shape[mode])
        thin = counts < (1 if rates.all() else model.rank)
        unknown = np.repeat(thin[:, None], model.rank, axis=1)
        if shares.min() < 1 and not rates.all():
            unknown |= _blurred(model, mode, plain, scorer, shares)
    scores = tensor.to_data_units(scores.T)
    scores[unknown], errors[thin] = np.nan, np.nan
    values = (found.axes[own] if found.axes else Axis()).values
    labels = np.arange(len(scores)) if values is None else plain_labels(values)
    with np.errstate(all="ignore"):
        sizes = np.ldexp(np.sqrt(residuals / shares), tensor.exponent)
        strange = _fit_badly(model, mode, errors, sizes)
    with np.errstate(all="ignore"):
        influence = leverage(
            model.factors[mode], np.where(model.weights > 0, scores / model.weights, 0)
        )
    return world.broadcast(
        Projection(
            scores=scores,
            relative_errors=errors,
            leverage=influence,
            labels=labels,
            notes=(*found.notes, *alignment.notes),
            warnings=(*found.warnings, *_doubts(labels, unknown.sum(axis=1) > 0, strange)),
        )
    )


def _gram(model: Model, skipped: int = -1) -> Array:
    grams = [factor.T @ factor for n, factor in enumerate(model.factors) if n != skipped]
    return np.asarray(np.prod(grams, axis=0))


def _blurred(model: Model, mode: int, plain: Dense, scorer: "_Scorer", shares: Array) -> Array:
    """(samples, R): the scores that lose far more to the gaps than to as many at random places."""

    def variances(grams: Array) -> Array:
        return np.linalg.inv(grams + 1e-12 * np.eye(model.rank)).diagonal(axis1=-2, axis2=-1)

    tensor, ones, parts = as_lossy(plain, SQUARES, None), np.ones((1, model.rank)), scorer.parts
    grams = tensor.equations(ones, parts, scorer.mode, tensor.scales(ones, pack(parts))).gram[0]
    own = variances(np.moveaxis(grams, -1, 0) if grams.ndim == 3 else grams)
    return np.asarray(own * shares[:, None] > _BLURRED**2 * variances(_gram(model, mode)))


def _fit_badly(model: Model, mode: int, errors: Array, residuals: Array) -> Array:
    """By both measures: a faint sample has a large error, and a bright one a large residual."""
    usual = max(getattr(model, "relative_error", math.inf), _EXACT)
    peak = model.weights.max()
    weights = model.weights / peak
    size = peak * np.sqrt(weights @ _gram(model) @ weights / model.shape[mode])
    return np.asarray((errors > _FAR * usual) & (residuals > _FAR * usual * size))


def _doubts(labels: Array, unknown: Array, strange: Array) -> list[str]:
    def named(chosen: Array) -> str:
        names = [str(label) for label in labels[chosen][:_MOST_NAMED]]
        more = f" and {chosen.sum() - len(names)} more" * bool(chosen.sum() > len(names))
        return f"sample{'s' * (len(names) > 1)} {', '.join(names)}{more}"

    found = []
    if unknown.any():
        found.append(
            f"there are too few readings of {named(unknown)} where some components lie, so those "
            "scores are NaN."
        )
    if strange.any():
        found.append(
            f"the model fits {named(strange)} far worse than its own samples, so the scores may "
            "be wrong. Hide what was hidden from the model, or look for something that it lacks."
        )
    return found


def _terms(options: Mapping[str, Any], mode: int, weighted: bool) -> tuple[Loss, bool]:
    """The loss, and whether the scores are nonnegative."""
    specs = options.get("constraints", {}).get(str(mode), [])
    if ties := [spec.partition(":")[0] for spec in specs if spec != "nonneg"]:
        raise InputError(
            f"mode {mode} of the model is {ties[0]}, which ties its samples to one another, so new "
            "ones have no scores by themselves. Project along another mode, or fit all together."
        )
    if options.get("entry_weights") and not weighted:
        raise InputError(
            "the model was fitted with entry weights. Give --entry-weights for the new samples too."
        )
    loss = as_loss(
        Huber(options["threshold"]) if "threshold" in options else options.get("loss", "squares")
    )
    modes = options.get("nonneg") or []
    return loss, modes is True or mode in modes or bool(specs) or loss.needs_positive_model


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Scores are (R, samples), in units of the tensor's norm. A penalty draws them to `centre`."""

    tensor: Lossy
    parts: list[Array]
    mode: int
    rates: Array
    centre: Array
    nonneg: bool

    def best(self, start: Array | None = None) -> Array:
        scores: Array = np.zeros(self.parts[self.mode].shape[1:]) if start is None else start
        if self.tensor.loss.needs_positive_model:
            scores += 1 / (len(scores) * np.sqrt(scores.shape[1]))
        for _ in range(_MOST_STEPS):
            step = self._newton(scores) - scores
            if self.tensor.loss == SQUARES:
                return scores + step
            before = self._objectives(scores)
            # A model that touched zero under a count would come back slowly.
            step *= 0.95 if self.tensor.loss.needs_positive_model else 1
            for _ in range(_MOST_HALVINGS):
                after = self._objectives(scores + step)
                if not (worse := self.tensor.agree(~(after <= before * (1 + _SETTLED)))).any():
                    break
                step[:, worse] /= 2
            scores = np.where(worse, scores, scores + step)
            if self.tensor.agree((worse | (after >= before * (1 - _SETTLED))).all()):
                break
        return scores

    def squared_errors(self, scores: Array) -> Array:
        tensor, ones = self.tensor, np.ones((1, len(scores)))
        tiles = tensor.model_tiles(ones, pack(self._with(scores)), float)
        residuals = (
            (box, tensor.subtract(box, tensor.loss.expected(x), x)[0] ** 2) for box, x in tiles
        )
        return tensor.slice_sums(residuals)[self.mode]

    def packed(self, scores: Array) -> Array:
        return pack(self._with(scores))[0]

    def _with(self, scores: Array) -> list[Array]:
        return [*self.parts[: self.mode], scores[None], *self.parts[self.mode + 1 :]]

    @property
    def _shift(self) -> Array:
        tensor = self.tensor
        return np.ldexp(self.rates, (2 - tensor.loss.degree) * tensor.exponent) / tensor.curvature

    def _objectives(self, scores: Array) -> Array:
        tensor = self.tensor
        losses = tensor.slice_losses(np.ones(len(scores)), self.packed(scores))[self.mode]
        return (
            2 * losses / (tensor.curvature * tensor.norm**2)
            + self._shift @ (scores - self.centre[:, None]) ** 2
        )

    def _newton(self, scores: Array) -> Array:
        ones, parts = np.ones((1, len(scores))), self._with(scores)
        plain = self.tensor.equations(ones, parts, self.mode, self.tensor.scales(ones, pack(parts)))
        # Each sample's own trace of a pull makes its matrix invertible, whatever its weights.
        pull = 1e-14 * plain.diagonal.max(axis=1, keepdims=True) + 1e-100
        gram = plain.gram + np.eye(len(scores))[..., None] * pull[:, None]
        equations = Equations(
            gram,
            plain.target + pull * scores + (self._shift * self.centre)[:, None],
            plain.factor_team,
            self._shift[None],
        )
        return equations.by_index(_nonnegative if self.nonneg else normal.solve, 2**22)[0]


def _nonnegative(gram: Array, target: Array) -> Array:
    from scipy.optimize import nnls

    found = normal.solve(gram, target)
    for sample in np.flatnonzero((found[0] < 0).any(axis=0)):
        values, vectors = np.linalg.eigh(gram[0, :, :, sample])
        roots = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
        right = target[0, :, sample] @ vectors / roots
        found[0, :, sample] = nnls((vectors * roots).T, right, maxiter=100 * len(roots))[0]
    return found
