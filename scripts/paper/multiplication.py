"""Examples 6 and 7: how often each setting decomposes a matrix multiplication tensor."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from mpiparo import problems
from mpiparo.results.plots.style import new_figure

from . import fits
from .fits import ADAPTIVE, ALS, Setting, fixed, regular
from .jobs import Example, Job, Row
from .sizes import Size
from .tables import grouped

_PROBLEMS = {"⟨2,2,2⟩": ((2, 2, 2), 7), "⟨2,3,2⟩": ((2, 3, 2), 11), "⟨3,3,3⟩": ((3, 3, 3), 23)}
_SMALL_SETTINGS = [
    ALS.times(5),
    *map(fixed, (1, 5, 10, 15, 30)),
    *map(regular, (5, 10, 15, 20)),
    regular(20).corrected(),
    ADAPTIVE,
    fixed(1).times(5),
    regular(20).times(5),
    ADAPTIVE.times(5),
]
_LARGE_SETTINGS = [ALS, *map(fixed, (1, 5, 10)), *map(regular, (100, 200, 300)), ADAPTIVE]


def _jobs(names: Sequence[str], settings: Sequence[Setting], size: Size) -> list[Job]:
    return [
        Job(f"{name} {setting.label}", _outcomes, (name, setting, runs, size.iterations))
        for name in names
        for setting in settings
        for runs in size.batches()
    ]


def _small_jobs(size: Size) -> list[Job]:
    return _jobs(["⟨2,2,2⟩", "⟨2,3,2⟩"], _SMALL_SETTINGS, size)


def _large_jobs(size: Size) -> list[Job]:
    courses = [Job(s.label, _course, ("⟨3,3,3⟩", s, size.iterations)) for s in _LARGE_SETTINGS]
    return _jobs(["⟨3,3,3⟩"], _LARGE_SETTINGS, size) + courses


def _outcomes(name: str, setting: Setting, runs: range, limit: int) -> list[Row]:
    sizes, rank = _PROBLEMS[name]
    rows = fits.outcomes(problems.matmul(*sizes).tensor(), rank, setting, runs, limit)
    return [{"tensor": name} | row for row in rows]


def _course(name: str, setting: Setting, limit: int) -> list[Row]:
    sizes, rank = _PROBLEMS[name]
    return fits.course(problems.matmul(*sizes).tensor(), rank, setting, 0, limit)


def _by_tensor(rows: list[Row]) -> dict[str, list[Row]]:
    return grouped((row for row in rows if "tensor" in row), "tensor")


def _tabulate(rows: list[Row]) -> list[Row]:
    return [
        {"tensor": name} | line
        for name, runs in _by_tensor(rows).items()
        for line in fits.tabulate_outcomes(runs)
    ]


def _draw_small(rows: list[Row]) -> Figure:
    figure = new_figure(8.5, 4.2)
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (name, runs) in zip(panels, _by_tensor(rows).items(), strict=True):
        fits.draw_outcomes(panel, runs, f"{name}, rank {_PROBLEMS[name][1]}")
    return figure


def _draw_large(rows: list[Row]) -> Figure:
    figure = new_figure(8.5, 3.8)
    left, right = figure.subplots(1, 2)
    fits.draw_outcomes(left, _by_tensor(rows)["⟨3,3,3⟩"], "⟨3,3,3⟩, rank 23")
    fits.draw_courses(right, [row for row in rows if "errors" in row], "The first start")
    return figure


SMALL = Example("the 2×2 and 2×3 multiplication tensors", _small_jobs, _tabulate, _draw_small)
LARGE = Example("the 3×3 multiplication tensor", _large_jobs, _tabulate, _draw_large)
