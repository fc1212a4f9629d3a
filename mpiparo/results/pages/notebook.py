"""What a notebook shows of a result or a scan. It needs no extra."""

from collections.abc import Sequence

from mpiparo.analysis.ranks import RankSummary
from mpiparo.results import summaries
from mpiparo.results.loadings import labels_of, largest
from mpiparo.results.pages.markup import Markup, bullets, joined, table, tag
from mpiparo.results.record import FitRecord, shifts

_MOST_COMPONENTS, _TOP = 10, 3


def of_fit(fit: FitRecord) -> Markup:
    modes = [mode for mode in range(len(fit.shape)) if not shifts(fit, mode)]
    rows = [
        [r, f"{fit.weights[r]:.4g}", *(_top(fit, mode, r) for mode in modes)]
        for r in range(min(fit.rank, _MOST_COMPONENTS))
    ]
    header = ["component", "weight", *(f"top of {summaries.mode_name(fit, n)}" for n in modes)]
    return joined(
        [
            tag("p", tag("b", summaries.title(fit))),
            bullets([f"warning: {text}" for text in fit.warnings], style="color:#c0392b"),
            table((), summaries.facts(fit).items()),
            table(header, rows + [["…"]] * (fit.rank > len(rows))),
            *[tag("details", tag("summary", "Notes"), bullets(fit.notes))] * bool(fit.notes),
        ]
    )


def _top(fit: FitRecord, mode: int, component: int) -> str:
    places = largest(fit.factors[mode][:, component], _TOP)
    return ", ".join(str(label)[:40] for label in labels_of(fit, mode)[places].tolist())


def of_scan(rows: Sequence[RankSummary], suggested_rank: int | None, reason: str) -> Markup:
    header, *cells = summaries.scan_cells(rows)
    marked = (
        [tag("b", cell) if row.rank == suggested_rank else cell for cell in own]
        for row, own in zip(rows, cells, strict=True)
    )
    verdict = tag("p", tag("b", f"Suggested rank: {suggested_rank or 'none'}."), f" {reason}")
    return joined([table(header, marked), verdict])
