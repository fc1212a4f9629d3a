"""Slices that process 0 has read, shared out among the processes. Everything here is collective."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.frame import Frame
from mpiparo.data.ragged import Ragged
from mpiparo.data.slices import Slices
from mpiparo.errors import DataWarning, some
from mpiparo.model import Axis
from mpiparo.parallel.team import Team


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedSlices:
    """`ragged` has only the rows that are `used`, over the `norm`. All else is of every slice."""

    ragged: Ragged
    norm: float
    used: list[Array]
    readings: Array
    frame: Frame
    modes: tuple[int, ...]
    axes: tuple[Axis, ...]
    row_axes: tuple[Axis, ...]
    checksum: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, slices: Slices | None, team: Team) -> Self:
        """Each process gets about as many rows."""
        known = team.on_root(lambda: _description(slices) if slices else {})
        columns, used = known["frame"].shape[known["modes"][2]], known["used"]
        team.warn(known["warnings"], DataWarning)
        owners = np.argsort(np.argsort([-own.sum() for own in used], kind="stable")) % team.size
        mine: list[Array] = []

        def of_process(process: int) -> Any:
            assert slices is not None
            places = np.flatnonzero(owners == process)
            return (slices.slices[k].values[used[k]] / known["norm"] for k in places)

        team.hand_out(of_process, mine.append)
        with team.together():
            ragged = Ragged.of(mine, np.flatnonzero(owners == team.index), len(used), columns, team)
        return cls(ragged=ragged, **known)

    @property
    def entries(self) -> int:
        return int(self.readings.sum())

    @property
    def rows(self) -> int:
        return sum(int(own.sum()) for own in self.used)

    def without_some(self, share: float, seed: int) -> Self:
        """With a share of the entries hidden, but never a whole row."""
        ragged, kept, sums = self.ragged, [], np.zeros(self.ragged.count + 1)
        for place, values in zip(ragged.places.tolist(), ragged.with_gaps(), strict=True):
            draws = np.random.default_rng([seed, place]).random(values.shape) * ~np.isnan(values)
            hidden = (draws < share) & (draws < draws.max(axis=1, keepdims=True))
            kept.append(np.where(hidden, np.nan, values))
            sums[[place, -1]] += np.isfinite(kept[-1]).sum(), np.nansum(kept[-1] ** 2)
        norm = float(np.sqrt(ragged.team.add(sums)[-1])) or 1.0
        rest = Ragged.of(
            [own / norm for own in kept], ragged.places, ragged.count, ragged.columns, ragged.team
        )
        checksum = f"{self.checksum} less {share}"
        return dataclasses.replace(
            self, ragged=rest, norm=self.norm * norm, readings=sums[:-1], checksum=checksum
        )


def _description(slices: Slices) -> dict[str, Any]:
    seen = np.array([np.isfinite(own.values).sum(axis=0) for own in slices.slices])
    empty, labels = np.flatnonzero(seen.sum(axis=0) == 0), slices.axes[2].values
    named = some(list(empty if labels is None else labels[empty]))
    warning = (
        f"no slice has a reading in column {named}, "
        "so the loadings there mean nothing. Leave it out with --exclude."
    )
    return {name: getattr(slices, name) for name in ("norm", "frame", "modes", "axes", "notes")} | {
        "used": [own.used for own in slices.slices],
        "readings": seen.sum(axis=1),
        "row_axes": tuple(own.rows for own in slices.slices),
        "checksum": slices.checksum(),
        "warnings": slices.warnings + (warning,) * bool(len(empty)),
    }
