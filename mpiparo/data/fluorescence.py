"""Corrections of excitation-emission matrices (EEMs), by the formulas of eemR and staRdom."""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import positions_of
from mpiparo.checks import real_number
from mpiparo.data.labelled import LabelledTensor
from mpiparo.errors import InputError, some
from mpiparo.formats.eem import spectral_modes
from mpiparo.model import Axis

# Water's Raman line lies 3600 cm⁻¹ below the excitation; in nm⁻¹.
_RAMAN_SHIFT = 3.6e-4
# Lawaetz and Stedmon (2009) integrate that line at this excitation, over these emissions.
_RAMAN_EXCITATION, _RAMAN_EMISSIONS = 350.0, np.arange(371.0, 428, 2)
# Above this total absorbance, a sample should be diluted (Kothawala and others, 2013).
MOST_ABSORBANCE = 1.5
BANDS = ("rayleigh1", "rayleigh2", "raman1", "raman2")


class Eems(NamedTuple):
    """`values` are samples × emission × excitation."""

    values: Array
    samples: Axis
    emission: Array
    excitation: Array

    @classmethod
    def of(cls, tensor: LabelledTensor, name: str) -> "Eems":
        """One matrix counts as one sample."""
        values, axes = tensor.values, tensor.axes
        if values.ndim == 2:
            values, axes = values[None], (Axis(), *axes) if axes else ()
        order = spectral_modes(axes, values.ndim, name)
        em, ex = (np.asarray(axes[mode].values, float) for mode in order[1:])
        return cls(values.transpose(order), axes[order[0]], em, ex)

    def at(self, other: "Eems") -> Array:
        """The mean of these samples, at the wavelengths of others."""
        rows, columns = (positions_of(other[k], self[k]) for k in (2, 3))  # type: ignore[arg-type]
        if min(rows.min(), columns.min()) < 0:
            raise InputError(
                "the blank lacks some of the samples' wavelengths. Measure it as they were."
            )
        return self.values.mean(axis=0)[np.ix_(rows, columns)]


def scatter(emission: Array, excitation: Array, widths: object) -> Array:
    """(emission, excitation): true within so many nm of a band; below the first one, throughout."""
    given = widths if isinstance(widths, Mapping) else dict.fromkeys(BANDS, widths)
    if strange := [name for name in given if name not in BANDS]:
        raise InputError(f"scatter has no band {strange[0]!r}. Choose from {', '.join(BANDS)}.")
    hidden, em = np.zeros((len(emission), len(excitation)), bool), emission[:, None]
    for name, width in given.items():
        line = 1 / (1 / excitation - _RAMAN_SHIFT) if "raman" in name else excitation
        centre, width = int(name[-1]) * line, real_number(f"the width of {name}", width, 0)
        # Light of a shorter wavelength than the excitation's is no fluorescence.
        lower = -np.inf if name == "rayleigh1" else centre - width
        hidden |= (lower < em) & (em <= centre + width) & (width > 0)
    return hidden


def raman_area(blank: Eems) -> float:
    """By the trapezoid rule, after linear interpolation along both modes."""
    em, ex, values = blank.emission, blank.excitation, blank.values.mean(axis=0)
    is_inside = ex.min() <= _RAMAN_EXCITATION <= ex.max()
    if not (is_inside and em.min() <= _RAMAN_EMISSIONS[0] and _RAMAN_EMISSIONS[-1] <= em.max()):
        raise InputError(
            "Raman units need the blank at an excitation of 350 nm, and emissions from 371 to 427 "
            "nm. Give a blank that has those."
        )
    rows, columns = np.argsort(em), np.argsort(ex)
    line = [np.interp(_RAMAN_EXCITATION, ex[columns], row[columns]) for row in values[rows]]
    area = float(np.trapezoid(np.interp(_RAMAN_EMISSIONS, em[rows], line), _RAMAN_EMISSIONS))
    if not area > 0:
        raise InputError(
            f"the blank's Raman peak has an area of {area:g}. Give the blank as it was measured, "
            "with its scatter."
        )
    return area


def total_absorbance(eems: Eems, spectra: LabelledTensor) -> Array:
    """A(emission) + A(excitation) for each entry, from a cubic spline through each spectrum."""
    from scipy.interpolate import CubicSpline

    wavelengths, values = _spectra_of(eems, spectra)
    low, high = (pick(np.r_[eems.emission, eems.excitation]) for pick in (np.min, np.max))
    total = np.empty(eems.values.shape)
    for out, spectrum in zip(total, values, strict=True):
        own, known = wavelengths[np.isfinite(spectrum)], spectrum[np.isfinite(spectrum)]
        if len(own) < 2 or low < own.min() or high > own.max():
            raise InputError(
                f"the absorbance does not cover {low:g} to {high:g} nm for every sample. Give "
                "wider spectra, or leave the other wavelengths out with --exclude."
            )
        curve = CubicSpline(np.sort(own), known[np.argsort(own)])
        out[:] = curve(eems.emission)[:, None] + curve(eems.excitation)
    return total


def _spectra_of(eems: Eems, spectra: LabelledTensor) -> tuple[Array, Array]:
    """The wavelengths, and a row for each sample, from a table that may lie either way round."""
    axes, table = (
        spectra.axes[:2],
        spectra.values.squeeze(
            tuple(range(2, spectra.values.ndim)) if spectra.shape[2:] == (1,) else ()
        ),
    )
    numeric = [
        a.values is not None and a.values.dtype.kind in "iuf" and a.values.min() > 100 for a in axes
    ]
    if table.ndim != 2 or not any(numeric):
        raise InputError(
            "the absorbance has no wavelengths. Give a table with a column of them, and a column "
            "for each sample."
        )
    along = numeric.index(True)
    table, theirs, ours = (
        table.T if along == 0 else table,
        axes[1 - along].values,
        eems.samples.values,
    )
    if ours is None or theirs is None:
        if len(table) != len(eems.values):
            raise InputError(
                f"there are {len(table)} spectra of absorbance for {len(eems.values)} samples, and "
                "no names to match them by. Give one for each."
            )
        return np.asarray(axes[along].values, float), table
    rows = positions_of(ours, theirs)
    # Instruments end a sample's files in PEM and ABS, or the like.
    rows = rows if rows.min() >= 0 else np.maximum(rows, positions_of(_stems(ours), _stems(theirs)))
    if rows.min() < 0:
        raise InputError(
            f"there is no absorbance for {some(ours[rows < 0].tolist())}. Head its columns with "
            "the samples' names."
        )
    return np.asarray(axes[along].values, float), table[rows]


def _stems(labels: Array) -> Array:
    names = [str(label) for label in labels]
    ending = os.path.commonprefix([name[::-1] for name in names])[::-1]  # noqa: RUF071
    ending *= len(names) > 1
    return np.array([name.removesuffix(ending) for name in names])
