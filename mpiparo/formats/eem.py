"""The modes of excitation-emission matrices (EEMs), and the format of the OpenFluor database."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpiparo.errors import InputError
from mpiparo.model import Axis, Model
from mpiparo.version import VERSION

_FIELDS = (
    "name", "creator", "email", "doi", "reference", "unit", "toolbox", "date", "fluorometer",
    "nSample", "constraints", "validation", "methods", "preprocess", "sources", "ecozones",
    "description",
)  # fmt: skip
_NANOMETRES = 150, 2000


def spectral_modes(axes: Sequence[Axis], order: int, name: str) -> tuple[int, int, int]:
    """The samples, emission and excitation. Failing names, emission has the longer wavelengths."""
    spectra = {
        mode: float(axis.values.mean())
        for mode, axis in enumerate(axes)
        if axis.values is not None and axis.values.dtype.kind in "iuf"
        if _NANOMETRES[0] < axis.values.min() and axis.values.max() < _NANOMETRES[1]
    }
    if order != 3 or len(spectra) < 2:
        raise InputError(
            f"{name} is no set of EEMs: it needs 3 modes, of which two are labelled by wavelengths "
            "in nm. `mpiparo info` shows how a file is read."
        )
    named = {
        kind: [
            mode
            for mode in spectra
            if re.match(rf"{kind}(\b|_|{rest}|ax|wl)", axes[mode].name or "", re.I)
        ]
        for kind, rest in (("em", "is"), ("ex", "ci"))
    }
    pair = sorted(spectra, key=lambda mode: (mode in named["em"] + named["ex"], mode))[-2:]
    pair.sort(key=lambda mode: ((mode in named["ex"]) - (mode in named["em"]), -spectra[mode]))
    return 3 - sum(pair), pair[0], pair[1]


def write_openfluor(model: Model, path: Path) -> None:
    """Each loading with a peak of 1, at whole nanometres. Users fill in the other fields."""
    samples, emission, excitation = spectral_modes(model.axes, len(model.shape), "the model")
    known = {"toolbox": f"mpiparo {VERSION}", "nSample": str(model.shape[samples])}
    lines = ["#", "# Fluorescence Model", "#", *(f"{k}\t{known.get(k, '')}" for k in _FIELDS), "#"]
    lines += ["# Excitation/Emission (Ex, Em), wavelength (nm), component[n] (intensity)", "#"]
    for title, mode in ("Ex", excitation), ("Em", emission):
        values = np.asarray(model.axes[mode].values, float)
        order = np.argsort(values)
        grid, factor = np.unique(np.round(values)), model.factors[mode][order]
        columns = np.array([np.interp(grid, values[order], column) for column in factor.T]).T
        columns /= np.take_along_axis(columns, np.abs(columns).argmax(axis=0)[None], 0)
        rows = zip(grid, columns, strict=True)
        lines += ["\t".join([title, f"{nm:.0f}", *(f"{x:z.8f}" for x in row)]) for nm, row in rows]
    path.write_text("\n".join(lines) + "\n", "ascii")
