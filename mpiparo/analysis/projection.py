"""Scores for new samples: the best rows of one factor, with the other factors as they are.

Each sample is a convex problem of its own. It takes Newton steps, which are shortened until its
loss falls; under least squares the first step is the answer.
"""

import csv
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiparo.analysis.alignment import Alignment
from mpiparo.analysis.outliers import leverage
from mpiparo.arrays import Array, Shape
from mpiparo.checks import as_path, whole_number
from mpiparo.errors import InputError, printable
from mpiparo.formats.export import inert
from mpiparo.formats.files import PathLike, replacing
from mpiparo.kernels import normal
from mpiparo.kernels.packing import pack
from mpiparo.model import Axis, Model
from mpiparo.parallel.team import Team
from mpiparo.tensors.distribution import Data, distribute
from mpiparo.tensors.equations import Equations
from mpiparo.tensors.judging import as_lossy, check_range
from mpiparo.tensors.layouts import Job, dense_job
from mpiparo.tensors.losses import SQUARES, Huber, Loss, as_loss
from mpiparo.tensors.lossy import Lossy
from mpiparo.tensors.preparation import Preparation, prepare
from mpiparo.tensors.slices import readings, slice_squares

_MOST_STEPS, _MOST_HALVINGS = 300, 20
_SETTLED = 1e-11
_MOST_SHOWN = 20
_MOST_SCORES_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Projection:
    """New samples, as a model describes them.

    Attributes
    ----------
    scores
        (samples, R), on the scale of `weights * factors[mode]`; NaN for a sample with fewer
        readings than the rank.
    relative_errors
        Each sample's ‖y − x‖/‖y‖, after any centring and scaling.
    leverage
        How far each lies from the model's own samples, whose leverage is at most 1.
    labels
        The samples' names, or their positions.
    """

    scores: Array
    relative_errors: Array
    leverage: Array
    labels: Array
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        names = [str(label)[:30] for label in self.labels[:_MOST_SHOWN]]
        width, shown = max(6, *map(len, names)), self.scores[:, :_MOST_SCORES_SHOWN]
        titles = "error", "leverage", *(f"score {r}" for r in range(shown.shape[1]))
        lines = ["sample".ljust(width) + "".join(f"{title:>11}" for title in titles)]
        for name, *row in zip(names, self.relative_errors, self.leverage, *shown.T, strict=False):
            lines.append(name.ljust(width) + "".join(f"{value:11.4g}" for value in row))
        lines += [f"... and {len(self.labels) - len(names)} more"] * (len(self.labels) > len(names))
        return printable("\n".join(lines + [f"note: {note}" for note in self.notes]))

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
    preparation: Preparation,
    options: Mapping[str, Any],
    data: Data,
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
        with world.together():
            alignment = Alignment.of(model, mode, found.tensor.shape, found.axes)
            check_range(found.tensor, loss)
        plain, own = prepare(found.tensor, *alignment.steps(preparation))[0], alignment.samples
        tensor = as_lossy(plain, loss, found.entry_weights)
        rates = np.array(options.get("penalty_rates", np.zeros(model.rank)))
        scorer = _Scorer(tensor, [f.T[None] for f in alignment.factors(model)], own, rates, nonneg)
        with np.errstate(all="ignore"):
            scores = scorer.best()
            errors = np.sqrt(scorer.squared_errors(scores) / slice_squares(plain)[own])
    scores = tensor.to_data_units(scores.T)
    thin = readings(plain)[own] < (1 if rates.all() else model.rank)
    scores[thin], errors[thin] = np.nan, np.nan
    notes = [f"{thin.sum()} samples have too few readings for scores."] * bool(thin.any())
    labels = (found.axes[own] if found.axes else Axis()).values
    with np.errstate(all="ignore"):
        influence = leverage(
            model.factors[mode], np.where(model.weights > 0, scores / model.weights, 0)
        )
    return world.broadcast(
        Projection(
            scores=scores,
            relative_errors=errors,
            leverage=influence,
            labels=np.arange(len(scores)) if labels is None else labels,
            notes=(*found.notes, *alignment.notes, *notes),
        )
    )


def _terms(options: Mapping[str, Any], mode: int, weighted: bool) -> tuple[Loss, bool]:
    """The loss, and whether the scores are nonnegative."""
    wishes = options.get("constraints", {}).get(str(mode), [])
    if ties := [wish.partition(":")[0] for wish in wishes if wish != "nonneg"]:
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
    return loss, modes is True or mode in modes or bool(wishes) or loss.needs_positive_model


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Scores are (R, samples), in units of the tensor's norm. `rates` are those of the penalty."""

    tensor: Lossy
    parts: list[Array]
    mode: int
    rates: Array
    nonneg: bool

    def best(self) -> Array:
        scores: Array = np.zeros(self.parts[self.mode].shape[1:])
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
        misfits = (
            (box, tensor.subtract(box, tensor.loss.expected(x), x)[0] ** 2) for box, x in tiles
        )
        return tensor.slice_sums(misfits)[self.mode]

    def _with(self, scores: Array) -> list[Array]:
        return [*self.parts[: self.mode], scores[None], *self.parts[self.mode + 1 :]]

    @property
    def _shift(self) -> Array:
        tensor = self.tensor
        return np.ldexp(self.rates, (2 - tensor.loss.degree) * tensor.exponent) / tensor.curvature

    def _objectives(self, scores: Array) -> Array:
        tensor = self.tensor
        losses = tensor.slice_losses(np.ones(len(scores)), pack(self._with(scores))[0])[self.mode]
        return 2 * losses / (tensor.curvature * tensor.norm**2) + self._shift @ scores**2

    def _newton(self, scores: Array) -> Array:
        ones, parts = np.ones((1, len(scores))), self._with(scores)
        plain = self.tensor.equations(ones, parts, self.mode, self.tensor.scales(ones, pack(parts)))
        # Each sample's own trace of a pull makes its matrix invertible, whatever its weights.
        pull = 1e-14 * plain.diagonal.max(axis=1, keepdims=True) + 1e-100
        gram = plain.gram + np.eye(len(scores))[..., None] * pull[:, None]
        equations = Equations(gram, plain.target + pull * scores, plain.crew, self._shift[None])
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
