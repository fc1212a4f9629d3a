"""The pictures of one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.checks import listed, whole_number
from mpiparo.data.selection import position_in
from mpiparo.defaults import PLOT_KINDS
from mpiparo.errors import InputError
from mpiparo.formats.models import only_for_cp
from mpiparo.results.own_data import errors_from
from mpiparo.results.plots.annotations import Figure
from mpiparo.results.plots.components import plot_grid, plot_scores, plot_top
from mpiparo.results.plots.conditions import Condition
from mpiparo.results.plots.convergence import draw_convergence
from mpiparo.results.plots.factors import draw_factors, panel_grid
from mpiparo.results.plots.outliers import plot_outliers
from mpiparo.results.plots.sample import plot_sample
from mpiparo.results.plots.style import new_figure
from mpiparo.results.plots.surfaces import plot_surfaces
from mpiparo.results.record import FitRecord, frame_of, shifts
from mpiparo.results.summaries import core_consistency, objective_words

_BANDS = "data", "errors", "mode"
# What each kind of picture takes.
_TAKES = {
    "summary": _BANDS,
    "factors": _BANDS,
    "convergence": (),
    "outliers": ("modes",),
    "landscape": ("modes", "components"),
    "image": ("modes", "components"),
    "grid": ("modes", "components", "condition", *_BANDS),
    "top": ("modes", "components", *_BANDS),
    "scores": ("components", "condition", *_BANDS),
    "sample": ("modes", "data", "sample", "mode"),
}
_MOST_COMPONENTS, _MOST_ASKED = 12, 60


def plot_fit(fit: FitRecord, kind: str = "summary", **choices: Any) -> Figure:
    """A figure of one of the kinds that `Result.plot` names, with its keywords."""
    kind = "grid" if fit.profiles and kind in ("summary", "factors") else kind
    choices, frame = _checked(kind, choices), frame_of(fit)
    modes = [frame.number("--modes", mode) for mode in _items(choices.get("modes"))]
    components = [
        whole_number("a component", r, 0, fit.rank - 1) for r in _items(choices.get("components"))
    ]
    components = components or list(range(min(fit.rank, _MOST_COMPONENTS)))
    if len(components) > _MOST_ASKED:
        raise InputError(f"a picture has room for {_MOST_ASKED} components. Ask for fewer.")
    samples = frame.number("--mode", choices.get("mode", 0))
    of_profiles = shifts(fit, samples) or (kind != "grid" and any(shifts(fit, n) for n in modes))
    if fit.profiles and (of_profiles or kind in ("landscape", "image", "sample")):
        raise only_for_cp(f"a picture of kind {kind}{' in the mode that shifts' * of_profiles}")
    if kind == "outliers":
        return plot_outliers(fit, modes or [0])
    if kind in ("landscape", "image"):
        return plot_surfaces(fit, modes, components, kind == "image")
    if kind == "sample":
        return plot_sample(
            fit, choices["data"], samples, _sample(fit, samples, choices.get("sample")), modes
        )
    given = choices.get("condition")
    condition, errors = (
        None if given is None else Condition.of(given, fit, samples),
        errors_from(fit, choices.get("data"), choices.get("errors"), samples),
    )
    if kind == "grid":
        modes = list(
            dict.fromkeys(
                [*modes, *[samples] * bool(condition)] if modes else range(len(fit.shape))
            )
        )
        return plot_grid(fit, modes, components, errors, condition)
    if kind == "top":
        return plot_top(
            fit, modes or [2 if fit.profiles else int(np.argmax(fit.shape))], components, errors
        )
    if kind == "scores":
        return plot_scores(fit, samples, components, errors, condition)
    return _plot_summary(fit, kind, errors)


def _checked(kind: str, choices: dict[str, Any]) -> dict[str, Any]:
    if kind not in PLOT_KINDS:
        raise InputError(
            f"there is no picture of kind {kind!r}. Choose from {', '.join(PLOT_KINDS)}."
        )
    choices = {name: value for name, value in choices.items() if value is not None}
    for name in (name for name in choices if name not in _TAKES[kind]):
        if name in ("modes", "components"):
            raise InputError(f"a picture of kind {kind} shows all {name}. Leave them out.")
        kinds = ", ".join(other for other in PLOT_KINDS if name in _TAKES[other])
        raise InputError(f"a picture of kind {kind} takes no {name}. That is for {kinds}.")
    if kind == "sample" and "data" not in choices:
        raise InputError("a picture of a sample needs the model's data. Add --data.")
    return choices


def _plot_summary(fit: FitRecord, kind: str, errors: Sequence[Array]) -> Figure:
    rows, columns = panel_grid(len(fit.shape))
    heights = [0.3 + 2.9 * rows] * (kind != "convergence")
    heights += [3.3 if heights else 4.2] * (kind != "factors")
    figure = new_figure(12 if columns > 2 and kind != "convergence" else 10, 0.4 + sum(heights))
    figure.suptitle(_headline(fit), fontsize=12)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    if kind != "convergence":
        draw_factors(figure.add_subfigure(grid[0]), fit, errors)
    if kind != "factors":
        draw_convergence(figure.add_subfigure(grid[-1]), fit)
    return figure


def _items(value: object) -> list[object]:
    items = [] if value is None else listed(value)
    return [value] if items is None else items


def _sample(fit: FitRecord, mode: int, given: object) -> int:
    """By default the one with the largest error."""
    if given is None:
        return int(fit.slice_errors[mode].argmax()) if fit.slice_errors else 0
    return position_in(given, frame_of(fit).axis(mode), mode, fit.shape[mode])


def _headline(fit: FitRecord) -> str:
    what = "PARAFAC2" if fit.profiles else " × ".join(map(str, fit.shape)) + " tensor"
    line = f"{what} at rank {fit.rank}: relative error {fit.relative_error:.4g}"
    if objective_words(fit):
        line += f", objective {fit.objective:.6g}"
    consistency = fit.diagnostics.core_consistency
    if consistency is None:
        return line
    return f"{line}, core consistency {core_consistency(consistency, '%')}"
