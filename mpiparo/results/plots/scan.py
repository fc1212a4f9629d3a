"""The picture of a scan: the evidence for each rank, and the suggestion."""

import textwrap
from collections.abc import Sequence

import numpy as np

from mpiparo.analysis.ranks import SOUND_CORE, STABLE, RankSummary, measures
from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.results.plots.annotations import Axes, Figure
from mpiparo.results.plots.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    LITERAL,
    RED,
    dress,
    new_figure,
    printable,
    scale_to,
    whole_ticks,
)

_MOST_TICKS = 12


def plot_scan(rows: Sequence[RankSummary], suggested_rank: int, reason: str) -> Figure:
    """A figure of the errors, core consistency and stability against the rank."""
    if not rows:
        raise InputError("there are no ranks to plot. Scan at least one.")
    figure = new_figure(11, 4.4)
    figure.suptitle(f"Suggested rank: {suggested_rank}", fontsize=12)
    caption = textwrap.fill(printable(reason, 400), 140)
    figure.supxlabel(caption, fontsize=10, **LITERAL)
    ranks = np.array([row.rank for row in rows])
    errors, cores, stabilities = panels = figure.subplots(1, 3)
    _draw_errors(errors, ranks, rows)
    _draw_score(cores, ranks, [row.core_consistency for row in rows], SOUND_CORE, 100)
    _draw_score(stabilities, ranks, [row.stability for row in rows], STABLE, 1)
    words = ("relative error", "Error") if rows[0].mean_loss is None else ("mean loss", "Loss")
    dress(errors, "rank", *words, keyed=True)
    dress(cores, "rank", "percent", "Core consistency", keyed=True)
    matches = np.array([row.split_half for row in rows], dtype=float)
    between = "starts"
    if np.isfinite(matches).any():
        stabilities.plot(ranks, matches, "s--", color=RED, ms=5, mfc="none", label="halves")
        between = "starts, or halves"
    dress(stabilities, "rank", f"factor match between {between}", "Stability", keyed=True)
    for panel in panels:
        _mark_ranks(panel, ranks, suggested_rank)
    return figure


def _draw_errors(panel: Axes, ranks: Array, rows: Sequence[RankSummary]) -> None:
    errors = np.array(list(map(measures, rows)), dtype=float)
    fitted, held_out = scale_to(panel, errors).T
    panel.plot(ranks, fitted, "o-", color=BLUE, markersize=5, label="fitted")
    if np.isfinite(held_out).any():
        panel.plot(ranks, held_out, "s--", color=RED, ms=5, mfc="none", label="held out")
    cancelling = np.array([row.degenerate for row in rows])
    if cancelling.any():
        panel.plot(ranks[cancelling], fitted[cancelling], "x", color=INK, ms=9, label="degenerate")


def _draw_score(
    panel: Axes, ranks: Array, scores: Sequence[float | None], enough: float, best: float
) -> None:
    """Scores from 0 to `best`. Negative ones, which can be huge, are pinned to the bottom."""
    values = np.array(scores, dtype=float)
    negative, unknown = values < 0, np.isnan(values)
    drawn = np.maximum(values, 0)
    panel.axhline(enough, color=GREY, linewidth=0.8, linestyle=":", label=f"threshold {enough:g}")
    panel.plot(ranks, drawn, "o-", color=BLUE, markersize=5, markevery=list(~negative))
    if negative.any():
        panel.plot(ranks[negative], drawn[negative], "v", color=RED, label="below 0")
    if unknown.any():
        zeros = np.zeros(unknown.sum())
        panel.plot(ranks[unknown], zeros, "o", color=GREY, mfc="none", ms=5, label="no value")
    panel.set_ylim(-0.05 * best, 1.05 * best)


def _mark_ranks(panel: Axes, ranks: Array, suggested: int) -> None:
    span = np.ptp(ranks)
    panel.axvline(suggested, color=GREEN, alpha=0.2, linewidth=14, zorder=0)
    panel.set_xlim(ranks.min() - 0.3 - 0.03 * span, ranks.max() + 0.3 + 0.03 * span)
    if len(ranks) == 1 or np.diff(ranks).min() * _MOST_TICKS > span:
        panel.set_xticks(ranks)
    else:
        whole_ticks(panel.xaxis)
