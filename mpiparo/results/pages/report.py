"""One HTML file about a result, which needs no network and runs no script."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.checks import as_path
from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike, replacing
from mpiparo.results import summaries
from mpiparo.results.loadings import labels_of, largest
from mpiparo.results.own_data import errors_from, without_errors
from mpiparo.results.pages import notebook
from mpiparo.results.pages.command import command_for
from mpiparo.results.pages.markup import Markup, bullets, joined, picture, table, tag
from mpiparo.results.plots.components import color_of, draw_component
from mpiparo.results.plots.marks import WIDTH
from mpiparo.results.plots.outliers import plot_outliers
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import dress, new_figure, printable
from mpiparo.results.record import FitRecord, frame_of, shifts
from mpiparo.search.stopping import StopReason

_MOST_COMPONENTS, _MOST_PICTURES = 50, 40
_TOP, _WORST, _MOST_SAMPLES = 10, 10, 1000
_LOW_CONSISTENCY = 50
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#222;background:#fff;max-width:1120px;margin:auto;
padding:0 14px 40px;overflow-wrap:anywhere}
h2{border-bottom:1px solid #ccc;margin-top:1.6em}h3{margin:1.3em 0 .2em}h4{margin:.4em 0 .2em}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;overflow-wrap:break-word}
td,th{padding:2px 12px 2px 0;vertical-align:top}th{border-bottom:1px solid #ccc}
img{max-width:100%;height:auto}pre{white-space:pre-wrap;background:#f4f4f4;padding:10px}
.modes{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(300px,100%),1fr));gap:0 24px}
.modes>div{min-width:0}.modes table{font-size:14px}.modes td:first-child{overflow-wrap:anywhere}
.modes td+td{white-space:nowrap}.bar{display:inline-block;height:10px}
.verdict{border-left:5px solid #009e73;background:#f3faf7;padding:2px 14px;margin:1em 0}
.doubt{border-color:#d55e00;background:#fdf5ef}
"""


def write_report(
    fit: FitRecord,
    path: PathLike,
    key: object,
    data: object,
    given: object,
    scan: Any,
    validation: Any,
) -> None:
    """The arguments are those of `Result.report`."""
    if Path(name := as_path("the output", path)).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{name} is no name for a report. End it in .html.")
    others = [*scan.results.values()] if scan else []
    others += [validation.result] if validation else []
    if any(_sizes(other) != _sizes(fit) for other in others) or (
        validation and validation.result.rank != fit.rank
    ):
        raise InputError(
            "the scan or the validation is of another tensor or rank. Give this model's."
        )
    mode, lacking = frame_of(fit).number("--mode", key), []
    if data is not None and given is None and (reason := without_errors(fit, mode)):
        data, lacking = None, [tag("p", f"There are no intervals: {reason}.")]
    errors = errors_from(fit, data, given, mode)
    title = summaries.title(fit)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width,initial-scale=1"),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    body = tag(
        "body",
        tag("h1", title),
        _verdict(fit, scan, validation),
        table((), summaries.facts(fit).items()),
        *lacking,
        *_components(fit, errors),
        *_samples(fit, mode),
        *_studies(scan, validation),
        *_provenance(fit),
    )
    with replacing(path) as draft:
        draft.write_text(f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n", "utf-8")


def _sizes(fit: FitRecord) -> list[int]:
    """Those that do not depend on the rank."""
    return [size for mode, size in enumerate(fit.shape) if not shifts(fit, mode)]


def _verdict(fit: FitRecord, scan: Any, validation: Any) -> Markup:
    doubts, core = list(fit.warnings), fit.diagnostics.core_consistency
    is_over = fit.stop_reason in (StopReason.CONVERGED, StopReason.TARGET_ERROR)
    if core is not None and core < _LOW_CONSISTENCY:
        found = summaries.core_consistency(core, "%")
        doubts.append(f"the core consistency is {found}. The rank may be too high to interpret.")
    for mode, places in enumerate(fit.diagnostics.outliers):
        named = summaries.slice_names(fit, mode, places)
        doubts += [f"there are outliers in {summaries.mode_name(fit, mode)}: {named}."] * bool(
            places
        )
    checks: list[str] = []
    if scan is not None:
        (checks if scan.suggested_rank == fit.rank else doubts).append(
            f"A scan suggests rank {scan.suggested_rank}."
        )
    if validation is not None:
        (checks if validation.passed else doubts).append(validation.verdict)
    lacking = ["a scan of ranks"] * (scan is None)
    lacking += ["a split-half validation"] * (validation is None and not fit.profiles)
    checks += [f"This report does not have {' or '.join(lacking)}."] * bool(lacking)
    ending = (
        "converged" if fit.stop_reason is StopReason.CONVERGED else f"ended by {fit.stop_reason}"
    )
    caution = ", but read these first:" if doubts else ", and its checks raised no warning."
    headline = tag("p", tag("b", f"The fit {ending}{caution}"))
    kind = "verdict" + " doubt" * (bool(doubts) or not is_over)
    return tag("div", headline, bullets(doubts), tag("p", " ".join(checks)), class_=kind)


def _components(fit: FitRecord, errors: Sequence[Array]) -> Iterator[Markup]:
    frame, modes = frame_of(fit), range(len(fit.shape))
    ordered = [Positions.of(frame.axis(n), fit.shape[n], fit.factors[n]).ordered for n in modes]
    ordered = [own or shifts(fit, n) for n, own in enumerate(ordered)]
    yield tag("h2", "Components")
    bands = " Bands and ± are 95% intervals." * bool(errors)
    yield tag("p", f"Each has a weight, and loadings of unit length in every mode.{bands}")
    for r in range(min(fit.rank, _MOST_COMPONENTS)):
        is_drawn = (r + 1) * sum(ordered) <= _MOST_PICTURES
        cancels = " (degenerate)" * (r in fit.diagnostics.degenerate_components)
        yield tag("h3", f"Component {r}: weight {fit.weights[r]:.4g}{cancels}")
        shown = [n for n in modes if is_drawn or not shifts(fit, n)]
        parts = ((_curve if ordered[n] and is_drawn else _top)(fit, n, r, errors) for n in shown)
        yield tag("div", *parts, class_="modes")
    if fit.rank > _MOST_COMPONENTS:
        yield tag("p", f"`mpiparo top` lists the other {fit.rank - _MOST_COMPONENTS} components.")


def _curve(fit: FitRecord, mode: int, component: int, errors: Sequence[Array]) -> Markup:
    name, figure = summaries.mode_name(fit, mode), new_figure(3.9, 2.1)
    draw_component(panel := figure.add_subplot(), fit, mode, component, errors)
    dress(panel, "", "")
    peak = labels_of(fit, mode)[np.abs(fit.factors[mode][:, component]).argmax()]
    image = picture(figure, f"The loadings of component {component} along {name}")
    what = "each sample's own" if shifts(fit, mode) else f"largest at {printable(peak, 60)}"
    return tag("div", tag("h4", f"{name}: {what}"), image)


def _top(fit: FitRecord, mode: int, component: int, errors: Sequence[Array]) -> Markup:
    column, labels, rows = fit.factors[mode][:, component], labels_of(fit, mode), []
    places = largest(column, _TOP)
    for place in places:
        value = column[place]
        width = 70 * abs(value / (column[places[0]] or 1))
        style = f"width:{width:.0f}px;background:{color_of(component) if value >= 0 else '#999'}"
        reach = f" ± {WIDTH * errors[mode][place, component]:.2g}" if errors else ""
        bar = tag("span", class_="bar", style=style)
        rows.append([printable(labels[place], 200), f"{value:z.3g}{reach}", bar])
    among = f": top {len(places)} of {len(column):,}" * (len(column) > _TOP)
    return tag("div", tag("h4", summaries.mode_name(fit, mode) + among), table((), rows))


def _samples(fit: FitRecord, mode: int) -> Iterator[Markup]:
    if not fit.slice_errors:
        return
    name, shares, labels = (
        summaries.mode_name(fit, mode),
        fit.slice_errors[mode],
        labels_of(fit, mode),
    )
    outliers = set(fit.diagnostics.outliers[mode] if fit.diagnostics.outliers else ())
    header = name, "share of the error", "leverage", ""
    rows = [
        [
            printable(labels[k], 200),
            f"{shares[k]:.2%}",
            f"{fit.leverage[mode][k]:.3g}",
            "outlier" * (k in outliers),
        ]
        for k in largest(shares, _MOST_SAMPLES).tolist()
    ]
    yield tag("h2", f"The fit along {name}")
    yield tag("p", f"With the largest errors first. An even share would be {1 / len(shares):.3%}.")
    yield table(header, rows[:_WORST])
    if more := rows[_WORST:]:
        summary = f"The next {len(more):,} of {len(shares):,}"
        yield tag("details", tag("summary", summary), table(header, more))
    yield tag("h2", "Outliers")
    named = [
        f"In {summaries.mode_name(fit, n)}: {summaries.slice_names(fit, n, places)}"
        for n, places in enumerate(fit.diagnostics.outliers)
        if places
    ]
    none = "No slice is a clear outlier." if fit.diagnostics.outliers else "None were looked for."
    yield bullets(named) or tag("p", none)
    yield picture(plot_outliers(fit, [mode]), f"The error against the leverage along {name}")


def _studies(scan: Any, validation: Any) -> Iterator[Markup]:
    if scan is not None and scan.rows:
        yield tag("h2", "Scan of ranks")
        yield notebook.of_scan(scan.rows, scan.suggested_rank, scan.reason)
        yield picture(scan.plot(), "The error, core consistency and stability at each rank")
    if validation is not None:
        yield tag("h2", "Split-half validation")
        yield tag("pre", repr(validation))
        yield picture(validation.plot(), "The loadings of the halves")


def _provenance(fit: FitRecord) -> Iterator[Markup]:
    yield tag("h2", "How it was made")
    yield bullets(fit.notes)
    if command := command_for(fit):
        yield tag("p", "This command makes it again. Words in capitals stand for files.")
        yield tag("pre", command)
    else:
        yield tag("pre", joined(f"{name} = {value}\n" for name, value in fit.options.items()))
    versions = ", ".join(f"{k} {v}" for k, v in fit.provenance.get("versions", {}).items())
    yield tag("p", f"Fitted with {versions}." if versions else "Its release kept no versions.")
