"""Example 1: how γ affects PARO on the tensor of the product of two 2×2 matrices."""

import numpy as np
from matplotlib.figure import Figure

import mpiparo
from mpiparo.results.plots.style import new_figure

from .fits import ADAPTIVE, ALS, SOLVED, Setting, course, draw_courses, fixed, regular
from .jobs import Example, Job, Row
from .sizes import Size
from .tables import grouped

_PANELS = {
    "Fixed γ": [fixed(gamma_r) for gamma_r in (1, 5, 10, 15, 30)],
    "Adjusted γ": [regular(5), regular(10), regular(20), regular(20, 5), ADAPTIVE],
}


def _jobs(size: Size) -> list[Job]:
    paro = [setting for panel in _PANELS.values() for setting in panel]
    return [
        Job(setting.label, _run, (setting, run, size.iterations))
        for setting in (ALS, *paro)
        for run in range(size.runs)
    ]


def _run(setting: Setting, run: int, limit: int) -> list[Row]:
    """ALS begins at a Gaussian model, and PARO at its correction by EPC."""
    tensor = mpiparo.problems.matmul(2, 2, 2).tensor()
    start = mpiparo.problems.random(tensor.shape, 7, rng=run).model
    corrected = start if setting == ALS else mpiparo.epc(tensor, start)
    return course(tensor, 7, setting, run, limit, corrected)


def _solved_at(row: Row) -> int | None:
    return next((index for index, error in enumerate(row["errors"]) if error <= SOLVED), None)


def _tabulate(rows: list[Row]) -> list[Row]:
    table = []
    for label, runs in grouped(rows, "setting").items():
        counts = [count for count in map(_solved_at, runs) if count is not None]
        median = round(np.median(counts)) if counts else None
        table.append(
            {"setting": label, "runs": len(runs), "reach 1e-6": len(counts)}
            | {"their median iterations": median}
        )
    return table


def _draw(rows: list[Row]) -> Figure:
    """The first run of each setting."""
    shown = {row["setting"]: row for row in grouped(rows, "run")[0]}
    figure = new_figure(8.5, 3.6)
    for panel, (title, settings) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
        draw_courses(panel, [shown[setting.label] for setting in (ALS, *settings)], title)
    return figure


EXAMPLE = Example("the effect of γ on the 2×2 multiplication tensor", _jobs, _tabulate, _draw)
