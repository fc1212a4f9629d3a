"""Example 8: 5×5×5 tensors of rank 8, made of two blocks of nearly parallel components."""

from matplotlib.figure import Figure

import mpiparo
from mpiparo.results.plots.style import new_figure

from .fits import ALS, Setting, draw_outcomes, outcomes, tabulate_outcomes
from .jobs import Example, Job, Row
from .sizes import Size

# The paper names neither the rank-1 method nor the schedule here, so these are the defaults.
_PARO = Setting("PARO", mpiparo.Paro())
_SETTINGS = [ALS, _PARO, _PARO.corrected(), Setting("auto", mpiparo.Auto())]


def _jobs(size: Size) -> list[Job]:
    return [
        Job(setting.label, _run, (setting, runs, size.iterations))
        for setting in _SETTINGS
        for runs in size.batches()
    ]


def _run(setting: Setting, runs: range, limit: int) -> list[Row]:
    """Each batch of runs has a tensor of its own."""
    return outcomes(mpiparo.problems.collinear(rng=runs.start).tensor(), 8, setting, runs, limit)


def _draw(rows: list[Row]) -> Figure:
    figure = new_figure(6, 2.2)
    draw_outcomes(figure.subplots(), rows, "Two collinear blocks, rank 8")
    return figure


EXAMPLE = Example("two blocks of collinear components", _jobs, tabulate_outcomes, _draw)
