"""The profiles of a PARAFAC2 component: one for each sample, over one another."""

import numpy as np

from mpiparo.results.plots.annotations import Axes
from mpiparo.results.plots.marks import outline
from mpiparo.results.plots.positions import Positions
from mpiparo.results.plots.style import GREY
from mpiparo.results.record import FitRecord

_MOST_SAMPLES = 60


def draw_profiles(panel: Axes, fit: FitRecord, component: int, color: str) -> None:
    """Each is scaled by its score, so that those of samples without the component stay flat."""
    panel.axhline(0, color=GREY, linewidth=0.6)
    shown = np.unique(np.linspace(0, fit.shape[0] - 1, _MOST_SAMPLES).astype(int)).tolist()
    style = {"color": color, "alpha": max(0.25, len(shown) ** -0.4), "linewidth": 0.9}
    longest, spans = None, []
    for k in shown:
        own = fit.profiles[k]
        positions = Positions.of(fit.profile_axes[k], len(own), np.nan_to_num(own))
        y = own[positions.order, component] * fit.factors[0][k, component]
        kept = outline(np.nan_to_num(y))
        form = "-" if positions.ordered else "."
        panel.plot(positions.x[kept], y[kept], form, markersize=3, **style)
        longest = positions if longest is None or len(y) > len(longest.x) else longest
        spans += [*positions.edges[[0, -1]]]
    # Labels in words differ from sample to sample.
    if longest is not None and longest.labels is None:
        longest.mark(panel)
    panel.set_xlim(min(spans), max(spans))
