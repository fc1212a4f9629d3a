"""Results as a few lines of text."""

from collections.abc import Sequence

import numpy as np

from mpiparo.analysis.ranks import RankSummary, measures
from mpiparo.arrays import Array, format_shape
from mpiparo.data.slices import describe
from mpiparo.errors import printable, some
from mpiparo.model import Axis, Model
from mpiparo.objective.constraints.specs import PENALTIES, kind_of
from mpiparo.objective.spec import was_weighted
from mpiparo.results.record import FitRecord

_MOST_WEIGHTS = 8
_MOST_NAMED = 12


def aligned(heading: str, rows: dict[str, str]) -> str:
    """A title, then labels and values in two columns."""
    width = max(map(len, rows))
    return "\n".join([heading, *(f"  {label:<{width}}  {value}" for label, value in rows.items())])


def of_model(model: Model) -> str:
    return aligned(title(model), {"weights": _weights(model)})


def title(model: Model) -> str:
    if lengths := [len(own) for own in getattr(model, "profiles", ())]:
        slices = describe(lengths, (Axis(),) * 3, model.shape[2])
        return f"PARAFAC2 model of rank {model.rank} for {slices}"
    return f"CP model of rank {model.rank} for a {format_shape(model.shape)} tensor"


def _weights(model: Model) -> str:
    first = " ".join(f"{weight:.4g}" for weight in model.weights[:_MOST_WEIGHTS])
    return first + (f" ... {model.weights[-1]:.4g}" if model.rank > _MOST_WEIGHTS else "")


def core_consistency(value: float, unit: str = "") -> str:
    """It has no lower bound, and how far it is below 0 says nothing."""
    return "below 0" if value < -0.05 else f"{value:z.1f}{unit}"


def objective_words(fit: FitRecord) -> str:
    """What was minimised; nothing if that was just the relative error."""
    options = fit.options
    loss = options.get("loss", "squares").partition(":")[0]
    kinds = {kind_of(spec) for own in options.get("constraints", {}).values() for spec in own}
    penalties = ["ridge"] * bool(options.get("ridge"))
    penalties += [word for kind, word in PENALTIES.items() if kind in kinds]
    penalties += ["shrinkage"] * bool(options.get("shrinkage"))
    if loss == "squares" and not (was_weighted(fit.options) or penalties):
        return ""
    words = f"{'weighted ' * was_weighted(fit.options)}{loss} loss"
    if count := 0 if fit.set_aside is None else len(fit.set_aside):
        words += f" without {count} outlier{'s' * (count > 1)}"
    return " + ".join([words, *penalties])


def of_fit(fit: FitRecord) -> str:
    return printable(aligned(title(fit), facts(fit)))


def facts(fit: FitRecord) -> dict[str, str]:
    diagnostics = fit.diagnostics
    core = diagnostics.core_consistency
    rows = {
        "relative error": f"{fit.relative_error:.6g}",
        "explained variance": f"{100 * diagnostics.explained_variance:z.4f}%",
        "core consistency": f"none: {diagnostics.core_consistency_note}"
        if core is None
        else core_consistency(core, "%"),
        "weights": _weights(fit),
    }
    if words := objective_words(fit):
        rows = {"objective": f"{fit.objective:.8g} ({words})"} | rows
    if (loss := fit.options.get("loss", "squares")) != "squares":
        rows["explained variance"] = f"none: {loss.partition(':')[0]} is not least squares"
    if constraints := fit.options.get("constraints"):
        each = (f"mode {mode} {' and '.join(own)}" for mode, own in constraints.items())
        rows["constraints"] = "; ".join(each)
    if any(axis.name for axis in fit.axes):
        rows["modes"] = ", ".join(axis.name or "-" for axis in fit.axes)
    if steps := _preparation(fit):
        rows["preprocessing"] = steps
    for mode, places in enumerate(diagnostics.outliers):
        if places:
            rows[f"outliers in {mode_name(fit, mode)}"] = slice_names(fit, mode, places)
    if len(fit.starts) > 1:
        rows["starts"] = f"{diagnostics.starts_at_best} of {len(fit.starts)} reached the best error"
        if diagnostics.start_agreement is not None:
            rows["starts"] += f", with a factor match of {diagnostics.start_agreement:.3f}"
    return rows | _run(fit)


def _preparation(fit: FitRecord) -> str:
    dropped = sum(map(len, fit.options.get("exclude", {}).values()))
    steps = [f"{dropped} excluded"] * bool(dropped)
    steps += [f"centred across {mode_name(fit, mode)}" for mode in fit.offsets]
    return ", ".join(steps + [f"scaled within {mode_name(fit, mode)}" for mode in fit.scales])


def mode_name(model: Model, mode: int) -> str:
    return (model.axes[mode].name if model.axes else None) or f"mode {mode}"


def slice_names(model: Model, mode: int, places: Sequence[int]) -> str:
    """By the labels that `exclude` takes, or else by their positions."""
    labels = model.axes[mode].values if model.axes else None
    names = [str(place if labels is None else labels[place]) for place in places]
    for k, place in enumerate(places[:_MOST_NAMED] if labels is not None else ()):
        names[k] += f" (#{place})" * bool(np.sum(labels == np.asarray(labels)[place]) > 1)
    return some(names, _MOST_NAMED) + " (counted from 0)" * (labels is None)


def of_validation(
    fit: FitRecord, split_mode: int, congruence: Array, match: float, verdict: str
) -> str:
    splits = len(congruence)
    modes = [mode for mode in range(len(fit.shape)) if mode != split_mode]
    names = [mode_name(fit, mode)[:20].rjust(8) for mode in modes]
    lines = [
        f"Split-half validation at rank {fit.rank}, over {splits} split{'s' * (splits > 1)} of "
        f"{mode_name(fit, split_mode)}. The median congruence of the halves:",
        "  ".join(["component", *names]),
    ]
    for component, row in enumerate(np.median(congruence[:, modes], axis=0).T):
        cells = (f"{value:{len(name)}.3f}" for value, name in zip(row, names, strict=True))
        lines.append("  ".join([f"{component:9}", *cells]))
    return printable("\n".join([*lines, f"Match {match:.3f}. {verdict}"]))


def of_single_term(fit: FitRecord) -> str:
    rows = {"weight": f"{fit.weights[0]:.11g}", "relative error": f"{fit.relative_error:.6g}"}
    heading = f"Rank-1 approximation of a {format_shape(fit.shape)} tensor"
    return printable(aligned(heading, rows | _run(fit)))


def _run(fit: FitRecord) -> dict[str, str]:
    where = f", {fit.processes} processes ({fit.layout})" if fit.processes > 1 else ""
    iterations = f"{fit.n_iter} iteration{'s' * (fit.n_iter != 1)}"
    seconds = format(fit.seconds, ".3g" if fit.seconds < 100 else ".0f")
    stopped = f"{fit.stop_reason} after {iterations}, {seconds} s"
    return {"run": f"{fit.method}, seed {fit.seed}{where}", "stopped": stopped}


def with_remarks(summary: str, fit: FitRecord) -> str:
    """The summary, then the notes and the warnings."""
    lines = [f"note: {text}" for text in fit.notes] + [f"warning: {text}" for text in fit.warnings]
    return printable("\n".join([summary, *lines]))


def scan_cells(rows: Sequence[RankSummary]) -> list[list[str]]:
    """A header, and then the rows. The last column has no heading."""
    judged = any(row.mean_loss is not None for row in rows)
    titles = ("mean loss", "held-out loss") if judged else ("error", "held-out error")
    validated = any(row.split_half is not None for row in rows)
    cells = [["rank", *titles, "core consistency", "stability", *["split-half"] * validated, ""]]
    for row in rows:
        errors = ["-" if value is None else f"{value:.6g}" for value in measures(row)]
        core = "-" if row.core_consistency is None else core_consistency(row.core_consistency)
        matches = [
            "-" if value is None else f"{value:.3f}" for value in (row.stability, row.split_half)
        ]
        cells.append(
            [str(row.rank), *errors, core, *matches[: 1 + validated], "degenerate" * row.degenerate]
        )
    return cells


def of_scan(rows: Sequence[RankSummary], suggested_rank: int | None, reason: str) -> str:
    lines = [
        f"{''.join(map(str.rjust, cells, (4, 13, 16, 18, 11, 12)))}  {last}".rstrip()
        for *cells, last in scan_cells(rows)
    ]
    return "\n".join([*lines, f"Suggested rank: {suggested_rank or 'none'}. {reason}"])
