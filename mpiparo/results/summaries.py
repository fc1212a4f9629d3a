"""Results as a few lines of text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpiparo.analysis.ranks import RankSummary
from mpiparo.arrays import format_shape
from mpiparo.errors import printable
from mpiparo.model import Model

if TYPE_CHECKING:
    from mpiparo.results.result import Result

_MOST_WEIGHTS = 8


def aligned(title: str, rows: dict[str, str]) -> str:
    """A title, then labels and values in two columns."""
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {label:<{width}}  {value}" for label, value in rows.items())])


def of_model(model: Model) -> str:
    return aligned(_title(model), {"weights": _weights(model)})


def _title(model: Model) -> str:
    return f"CP model of rank {model.rank} for a {format_shape(model.shape)} tensor"


def _weights(model: Model) -> str:
    first = " ".join(f"{weight:.4g}" for weight in model.weights[:_MOST_WEIGHTS])
    return first + (f" ... {model.weights[-1]:.4g}" if model.rank > _MOST_WEIGHTS else "")


def of_fit(fit: Result) -> str:
    diagnostics = fit.diagnostics
    core = diagnostics.core_consistency
    rows = {
        "relative error": f"{fit.relative_error:.6g}",
        "explained variance": f"{100 * diagnostics.explained_variance:z.4f}%",
        "core consistency": f"none: {diagnostics.core_consistency_note}"
        if core is None
        else f"{core:z.1f}%",
        "weights": _weights(fit),
    }
    if any(axis.name for axis in fit.axes):
        rows["modes"] = ", ".join(axis.name or "-" for axis in fit.axes)
    if len(fit.starts) > 1:
        rows["starts"] = f"{diagnostics.starts_at_best} of {len(fit.starts)} reached the best error"
        if diagnostics.start_agreement is not None:
            rows["starts"] += f", with a factor match of {diagnostics.start_agreement:.3f}"
    return _with_run(_title(fit), rows, fit)


def of_single_term(fit: Result) -> str:
    rows = {"weight": f"{fit.weights[0]:.11g}", "relative error": f"{fit.relative_error:.6g}"}
    return _with_run(f"Rank-1 approximation of a {format_shape(fit.shape)} tensor", rows, fit)


def _with_run(title: str, rows: dict[str, str], fit: Result) -> str:
    where = f", {fit.processes} processes ({fit.layout})" if fit.processes > 1 else ""
    rows["run"] = f"{fit.method}, seed {fit.seed}{where}"
    iterations = f"{fit.n_iter} iteration{'s' * (fit.n_iter != 1)}"
    seconds = format(fit.seconds, ".3g" if fit.seconds < 100 else ".0f")
    rows["stopped"] = f"{fit.stop_reason} after {iterations}, {seconds} s"
    return printable(aligned(title, rows))


def with_warnings(summary: str, fit: Result) -> str:
    return "\n".join([summary, *(f"warning: {printable(text)}" for text in fit.warnings)])


def of_scan(rows: Sequence[RankSummary], suggested_rank: int | None, reason: str) -> str:
    def cell(value: float | None, style: str, width: int) -> str:
        return f"{'-' if value is None else format(value, style):>{width}}"

    lines = ["rank        error  held-out error  core consistency  stability"]
    lines += [
        f"{row.rank:4}{cell(row.relative_error, '.6g', 13)}{cell(row.held_out_error, '.6g', 16)}"
        f"{cell(row.core_consistency, 'z.1f', 18)}{cell(row.stability, '.3f', 11)}"
        f"{'  degenerate' * row.degenerate}"
        for row in rows
    ]
    return "\n".join([*lines, f"Suggested rank: {suggested_rank or 'none'}. {reason}"])
