"""Scores and profiles for new samples under a PARAFAC2 model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiparo.analysis.outliers import leverage
from mpiparo.analysis.projection import Projection, doubts_of_samples
from mpiparo.arrays import Array
from mpiparo.axes import plain_labels
from mpiparo.data.frame import Frame
from mpiparo.data.options import DataOptions
from mpiparo.data.ragged import Ragged
from mpiparo.data.slices import Slice, Slices
from mpiparo.formats.files import paths_in
from mpiparo.model import Model
from mpiparo.parallel.team import ALONE, Team
from mpiparo.solvers.parafac2.descent import Descent
from mpiparo.solvers.parafac2.models import Models, Nonneg, polar

_MOST_STEPS, _WINDOW, _SETTLED = 2000, 10, 1e-10
_FAR, _EXACT = 3.0, 1e-5


def project_slices(
    model: Model,
    frame: Frame,
    options: Mapping[str, Any],
    usual_error: float,
    new: object,
    keywords: Mapping[str, Any],
    world: Team,
) -> Projection:
    """`frame` and `options` are the result's. Process 0 does the work. Collective."""

    def work() -> Projection:
        slices = _read(options, new, keywords).like(frame)
        slices.check(model.rank)
        nonneg = Nonneg(*options["nonneg_parts"])
        found = [_one(model, own, nonneg) for own in slices.slices]
        scores, profiles, errors, sizes = zip(*found, strict=True)
        values = slices.axes[0].values
        labels = np.arange(len(scores)) if values is None else plain_labels(values)
        # A faint sample has a large error, and a bright one a large residual.
        usual = max(usual_error, _EXACT)
        is_far = np.array(sizes) > _FAR * max(options["noise"], _EXACT * max(sizes))
        strange = (np.array(errors) > _FAR * usual) & is_far
        return Projection(
            scores=np.array(scores),
            relative_errors=np.array(errors),
            leverage=leverage(model.factors[0] * model.weights, np.array(scores)),
            labels=labels,
            profiles=profiles,
            notes=slices.notes,
            warnings=(
                *slices.warnings,
                *doubts_of_samples(labels, np.zeros_like(strange), strange),
            ),
        )

    return world.on_root(work)


def _read(options: Mapping[str, Any], new: object, given: Mapping[str, Any]) -> Slices:
    """As the model's own data was, unless the user says otherwise."""
    earlier = options.get("reading", {})
    if not (paths_in(new) or hasattr(new, "columns")):
        earlier = {name: earlier[name] for name in earlier.keys() & {"missing_value"}}
    data = DataOptions.among({**earlier, **given}, new).checked()
    return Slices.read(data, options["shifting"], options["mode"], new=True)


def _one(model: Model, sample: Slice, nonneg: Nonneg) -> tuple[Array, Array, float, float]:
    """Its scores, profiles, relative error, and root mean square residual."""
    (_, blueprint, loadings), values = model.factors, sample.values[sample.used]
    seen, peak = ~np.isnan(values), np.nanmax(np.abs(values)) or 1.0
    norm = peak * np.sqrt(np.nansum((values / peak) ** 2)) or 1.0
    data = Ragged.of([values / norm], np.arange(1), 1, len(loadings), ALONE)
    grams = np.einsum("nj,jr,js->nrs", seen, loadings, loadings, optimize=True)
    grams += 1e-9 * np.eye(model.rank)
    free = np.linalg.solve(grams, (data.groups[0].values[0] @ loadings)[..., None])[..., 0]
    scores = np.linalg.norm(free, axis=0)
    if nonneg.profiles and not nonneg.scores:
        scores *= np.where(free.sum(axis=0) < 0, -1, 1)
    profiles = polar((free * scores) @ blueprint.T) @ blueprint
    start = Models(loadings, blueprint, scores[None], (profiles[None],)).mapped(lambda a: a[None])
    descent = Descent.begun(data, nonneg, start, fixed=True)
    for _ in range(2 * model.rank):
        _descend(descent)
        if not descent.settle_signs(1 / max(1, seen.sum() - free.size)):
            break
    found, error = descent.models, float(descent.errors[0])
    profiles = np.full((len(sample.values), model.rank), np.nan)
    profiles[sample.used] = np.maximum(
        found.profiles_of(0)[0, 0], 0 if nonneg.profiles else -np.inf
    )
    return norm * found.scores[0, 0], profiles, error, norm * error / np.sqrt(seen.sum())


def _descend(descent: Descent) -> None:
    for _ in range(_MOST_STEPS // _WINDOW):
        before = descent.errors[0]
        for _ in range(_WINDOW):
            descent.step()
        if (
            abs(before - descent.errors[0]) <= _SETTLED * before + 1e-14
            and descent.is_feasible()[0]
        ):
            return
