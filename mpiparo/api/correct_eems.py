"""Fluorescence, made ready for a fit."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiparo.arrays import Array
from mpiparo.checks import real_number
from mpiparo.data import fluorescence
from mpiparo.data.fluorescence import MOST_ABSORBANCE, Eems
from mpiparo.data.frame import Frame
from mpiparo.data.labelled import LabelledTensor, read_whole
from mpiparo.data.options import DataOptions
from mpiparo.data.selection import without
from mpiparo.errors import DataWarning, InputError, some
from mpiparo.formats.hints import Words
from mpiparo.formats.readers import name_of
from mpiparo.model import Axis
from mpiparo.naming import labelled
from mpiparo.parallel.team import ALONE


def correct_eems(
    data: object,
    *,
    blank: object = None,
    absorbance: object = None,
    path_length: float = 1.0,
    raman_units: bool = False,
    scatter: float | Mapping[str, float] | None = None,
    exclude: object = None,
    dataset: str | None = None,
    modes: Words = None,
    read_as: Words = None,
    missing_value: float | None = None,
) -> LabelledTensor:
    """Excitation-emission matrices as sample × emission × excitation, corrected in this order.

    Parameters
    ----------
    blank
        Is subtracted: a matrix, several to average, or the label of one of the samples.
    absorbance
        For the inner-filter correction: a table with a column of wavelengths and one for each
        sample, or a folder with a file of two columns for each.
    path_length
        That of the absorbance's cuvette, in cm. The fluorescence's is taken to be 1 cm.
    raman_units
        Divide by the area of the blank's Raman peak.
    scatter
        So many nm to either side of Rayleigh and Raman scatter become missing, and so does all
        emission below the excitation. A dict has widths for "rayleigh1", "rayleigh2", "raman1" and
        "raman2", the first and second orders.

    The other arguments are those of `decompose`. In `exclude`, the modes have their new names.
    """
    tensor = read_whole(DataOptions.among(locals(), data))
    eems, notes = Eems.of(tensor, name_of(data)), list(tensor.notes)
    if raman_units and blank is None:
        raise InputError("Raman units come from the blank. Add --blank.")
    own = (
        labelled(blank, eems.samples)
        if isinstance(blank, str) and not os.path.lexists(blank)
        else []
    )
    if own:
        water = eems._replace(values=eems.values[own])
        eems = _cut(eems, {0: [f"#{place}" for place in own]})
    elif blank is not None:
        water = Eems.of(read_whole(DataOptions(blank)), name_of(blank, "the blank"))
    eems = _cut(eems, exclude)
    values = eems.values
    if blank is not None:
        values -= water.at(eems)
        notes.append("Subtracted the blank.")
    if absorbance is not None:
        total = fluorescence.total_absorbance(eems, _spectra(absorbance))
        total /= real_number("path_length", path_length, 0, strict=True)
        values *= 10 ** (total / 2)
        notes.append(
            f"Corrected the inner-filter effect, by factors up to {10 ** (total.max() / 2):.3g}."
        )
        _warn_of_dark(eems, total.max(axis=(1, 2)) > MOST_ABSORBANCE)
    if raman_units:
        values /= (area := fluorescence.raman_area(water))
        notes.append(f"Divided by the blank's Raman area of {area:.6g}.")
    if scatter is not None:
        values[:, hidden := fluorescence.scatter(eems.emission, eems.excitation, scatter)] = np.nan
        if hidden.all():
            raise InputError("the scatter covers every wavelength. Give smaller widths.")
        eems = _cut(eems, {1: hidden.all(axis=1), 2: hidden.all(axis=0)})
        lost = sum(values.shape) - sum(eems.values.shape)
        notes.append(f"Hid the scatter, which is {hidden.mean():.0%} of each sample.")
        notes += [f"Left out {lost} wavelengths that have nothing else."] * bool(lost)
    return LabelledTensor(eems.values, _axes(eems), tuple(notes))


def _axes(eems: Eems) -> tuple[Axis, ...]:
    samples = dataclasses.replace(eems.samples, name=eems.samples.name or "sample")
    return samples, Axis("emission", eems.emission), Axis("excitation", eems.excitation)


def _cut(eems: Eems, exclude: object) -> Eems:
    """A copy, without some slices."""
    frame = without(exclude, Frame(eems.values.shape, _axes(eems)), numbered=True)[1]
    values = eems.values[np.ix_(*map(frame.kept, range(3)))]
    return Eems(values, frame.axes[0], *(np.asarray(axis.values) for axis in frame.axes[1:]))


def _spectra(given: Any) -> LabelledTensor:
    """The first column holds the labels, however they look; in a frame, the index may."""
    if hasattr(given, "reset_index") and hasattr(given, "columns"):
        is_inside = str(given.columns[0]).lower().startswith("wave")
        table = given if is_inside else given.reset_index()
        return read_whole(DataOptions(table, modes=[str(table.columns[0])], read_as="wide"))
    try:
        return read_whole(DataOptions(given, read_as="labels=A"))
    except InputError:
        return read_whole(DataOptions(given))


def _warn_of_dark(eems: Eems, is_dark: Array) -> None:
    labels = np.arange(len(is_dark)) if eems.samples.values is None else eems.samples.values
    text = (
        f"the total absorbance is over {MOST_ABSORBANCE} for {some(labels[is_dark].tolist())}, "
        "where the inner-filter correction fails. Dilute it, or exclude the shortest wavelengths."
    )
    ALONE.warn([text] * bool(is_dark.any()), DataWarning)
