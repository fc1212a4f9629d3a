"""What the examples on CP decomposition share: settings, runs, and their tables and panels."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

import mpiparo
from mpiparo import defaults
from mpiparo.arrays import Array
from mpiparo.results.plots.style import COLORS, GREY, INK, SMALL, dress
from mpiparo.solvers.options import Method

from .jobs import Row
from .tables import column, grouped, percent

SOLVED = 1e-6
# The paper stops ALS here, and so do the runs whose whole course is kept.
_FINISHED = 1e-10
_SMALLEST_SHOWN = 1e-16


@dataclass(frozen=True)
class Setting:
    """A way to run `decompose`, for `patience` times the example's iterations."""

    label: str
    method: Method
    init: str = "random"
    patience: int = 1

    def times(self, patience: int) -> "Setting":
        return Setting(f"{self.label}, {patience}× as long", self.method, self.init, patience)

    def corrected(self) -> "Setting":
        return Setting(f"{self.label}, EPC", self.method, "epc", self.patience)


ALS = Setting("ALS", mpiparo.Als())
ADAPTIVE = Setting("adaptive", mpiparo.Paro(rank1="roro"))


def fixed(gamma_r: int) -> Setting:
    return Setting(f"γR = {gamma_r}", mpiparo.Paro(rank1="roro", schedule="fixed", gamma_r=gamma_r))


def regular(period: int, gamma_r: int = 1) -> Setting:
    method = mpiparo.Paro(rank1="roro", schedule="regular", period=period, gamma_r=gamma_r)
    return Setting(f"every {period}" + f" from γR = {gamma_r}" * (gamma_r != 1), method)


def outcomes(tensor: Array, rank: int, setting: Setting, runs: range, limit: int) -> list[Row]:
    """The best error of each of a batch of runs. All settings get the same random starts."""
    automatic = isinstance(setting.method, mpiparo.Auto)
    result = mpiparo.decompose(
        tensor,
        rank,
        method=setting.method,
        init=setting.init,
        rng=runs.start,
        starts=len(runs),
        max_iter=min(limit, defaults.MAX_ITER) if automatic else setting.patience * limit,
        tol=defaults.TOL if automatic else 0,
    )
    return [
        {"setting": setting.label, "run": runs[start.index], "error": start.relative_error}
        | {"iterations": start.iterations, "largest weight": start.largest_weight}
        for start in result.starts
    ]


def course(
    tensor: Array, rank: int, setting: Setting, run: int, limit: int, start: object = None
) -> list[Row]:
    """The error at every iteration of one run, from the model `start` if there is one."""
    result = mpiparo.decompose(
        tensor,
        rank,
        method=setting.method,
        init=setting.init if start is None else start,
        rng=run,
        max_iter=setting.patience * limit,
        tol=0,
        target_error=_FINISHED,
    )
    errors = [float(f"{error:.4g}") for error in result.history.relative_error]
    return [{"setting": setting.label, "run": run, "errors": errors}]


def tabulate_outcomes(rows: list[Row]) -> list[Row]:
    """The paper does not define its error, so the squared one is counted too."""
    table = []
    for label, runs in grouped(rows, "setting").items():
        errors = column(runs, "error")
        table.append(
            {
                "setting": label,
                "runs": len(runs),
                "error ≤ 1e-6, %": percent(errors <= SOLVED),
                "squared error ≤ 1e-6, %": percent(errors**2 <= SOLVED),
                "median error": float(np.median(errors)),
            }
        )
    return table


def draw_outcomes(panel: Axes, rows: list[Row], title: str) -> None:
    """A line of dots for each setting, one dot per run."""
    groups = grouped(rows, "setting")
    for level, runs in enumerate(groups.values()):
        errors = np.maximum(column(runs, "error"), _SMALLEST_SHOWN)
        levels = level + np.linspace(-0.3, 0.3, len(runs) + 2)[1:-1]
        colors = np.where(errors <= SOLVED, COLORS[0], COLORS[1])
        panel.scatter(errors, levels, s=9, c=colors, alpha=0.6, linewidths=0)
    panel.axvline(SOLVED, color=GREY, linewidth=0.8, linestyle=":")
    panel.set(xscale="log", xlim=(_SMALLEST_SHOWN / 3, 2), ylim=(len(groups) - 0.4, -0.6))
    panel.set_xticks([1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1])
    panel.set_yticks(range(len(groups)), list(groups))
    panel.set_yticks(np.arange(len(groups) - 1) + 0.5, minor=True)
    panel.tick_params(axis="y", which="both", length=0)
    panel.grid(axis="y", which="minor", color="0.92")
    dress(panel, "lowest relative error of each run", "", title)


def draw_courses(panel: Axes, rows: list[Row], title: str) -> None:
    """A curve for each row. The first, which is ALS, is the yardstick."""
    for row, color in zip(rows, (INK, *COLORS), strict=False):
        panel.semilogy(row["errors"], color=color, linewidth=1.1, label=row["setting"])
    panel.set_ylim(max(_FINISHED, panel.get_ylim()[0]), 2)
    panel.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, frameon=False, fontsize=SMALL
    )
    dress(panel, "iteration", "relative error", title)
