"""netCDF's attribute conventions for missing and packed values."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiparo.arrays import Array, Box, Shape
from mpiparo.errors import InputError, some
from mpiparo.formats.readers.axes import as_text, axis_values
from mpiparo.formats.readers.dates import counted_dates, model_calendar
from mpiparo.model import Axis

# What netCDF stores in entries that were never written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_BAND = "band|channel|colour|wavelength"


class Packing:
    """The way from a variable's stored values to its true ones.

    Missing values and the valid range refer to the stored values, before scale and offset.
    But a floating-point range on packed integers refers to the true values.
    """

    def __init__(
        self,
        what: str,
        attributes: Mapping[str, Any],
        dtype: np.dtype[Any],
        shape: Shape = (),
        names: Sequence[str | None] = (),
        *,
        netcdf: bool,
    ) -> None:
        self._what, self._attributes, self._dtype = what, attributes, dtype
        flag = as_text(np.ravel(attributes.get("_Unsigned", ""))[0])
        self._unsigned = dtype.kind == "i" and flag.lower() == "true"
        self._fills = [*self._stored("_FillValue"), *self._stored("missing_value")]
        # NaN marks itself, and a search for it would cost a pass over the data.
        self._fills = [fill for fill in self._fills if not np.isnan(fill)]
        default = _DEFAULT_FILLS.get(dtype.str[1:])
        self._by_default = netcdf and "_FillValue" not in attributes and not self._unsigned
        if self._by_default and default:
            self._fills.append(dtype.type(default))
        self._scale = self._by_band("scale_factor", 1, shape, names)
        self._offset = self._by_band("add_offset", 0, shape, names)
        self._packed = bool((self._scale != 1).any() or self._offset.any())
        self._low, self._high = self._valid_range()

    @property
    def notes(self) -> tuple[str, ...]:
        """What unpacking does, in words."""
        declared = "_FillValue" in self._attributes or "missing_value" in self._attributes
        rules = [f"equal to {fill}" for fill in dict.fromkeys(self._fills) if declared]
        rules += [f"below {low}" for low in self._low] + [f"above {high}" for high in self._high]
        notes = [f"Stored values {' or '.join(rules)} are missing."] if rules else []
        # The default for floats is no number that was ever measured.
        if self._by_default and self._fills and not declared and self._dtype.kind != "f":
            notes.append(
                f"Stored values equal to {self._fills[-1]} are missing: that is netCDF's fill "
                "value for this type, where the variable has no _FillValue."
            )
        if self._packed:
            scale, offset = (
                f"{own:g}" if not own.ndim else f"({some([f'{x:g}' for x in own.flat])}, by band)"
                for own in (self._scale, self._offset)
            )
            notes.append(f"Values are unpacked as stored * {scale} + {offset}.")
        return tuple(notes)

    def is_missing(self, stored: Any) -> bool:
        return bool(np.isnan(self._marked(np.full(1, stored, self._dtype))[0]))

    def unpack(self, stored: Array, box: Box = ()) -> Array:
        """The true values of the entries in a box, with NaN for the missing ones."""
        values = self._marked(stored)
        if not self._packed:
            return values
        scale, offset = (
            own[tuple(side if n > 1 else slice(1) for side, n in zip(box, own.shape, strict=False))]
            for own in (self._scale, self._offset)
        )
        with np.errstate(all="ignore"):
            return np.multiply(values, scale, dtype=float) + offset

    def _by_band(
        self, name: str, default: float, shape: Shape, names: Sequence[str | None]
    ) -> Array:
        """One number; or one for each index of the mode that their count singles out."""
        values = self._numbers(name).astype(float)
        if len(np.unique(values)) < 2:
            return np.array(next(iter(values), default), float)
        modes = [mode for mode, size in enumerate(shape) if size == len(values)]
        bands = [mode for mode in modes if names and re.search(_BAND, names[mode] or "", re.I)]
        if len(modes := bands or modes) != 1:
            raise InputError(
                f"the attribute {name} of {self._what} has {len(values)} values, and no single "
                "mode has that many bands. Unpack the values, and save them without it."
            )
        return values.reshape([len(values) if mode in modes else 1 for mode in range(len(shape))])

    def _marked(self, stored: Array) -> Array:
        stored = self._with_true_sign(stored)
        missing = np.zeros(stored.shape, bool)
        for marks, test in (self._fills, np.equal), (self._low, np.less), (self._high, np.greater):
            for mark in marks:
                missing |= test(stored, mark)
        return np.where(missing, np.nan, stored) if missing.any() else stored

    def _valid_range(self) -> tuple[Array, Array]:
        """The least and the greatest valid stored value, each in an array that may be empty."""
        both = self._stored("valid_range")
        low = both[:1] if len(both) == 2 else self._stored("valid_min")[:1]
        high = both[1:] if len(both) == 2 else self._stored("valid_max")[:1]
        in_true_units = any(limit.size and limit.dtype.kind == "f" for limit in (low, high))
        if not (in_true_units and self._packed and self._scale.any() and self._dtype.kind in "iu"):
            return low, high
        if self._scale.ndim or self._offset.ndim:
            raise InputError(
                f"{self._what} has a scale_factor or add_offset for each band, and one valid range "
                "for the unpacked values. Unpack them, and save them without those attributes."
            )
        low, high = (np.round((x.astype(float) - self._offset) / self._scale) for x in (low, high))
        return (low, high) if self._scale > 0 else (high, low)

    def _with_true_sign(self, values: Array) -> Array:
        if self._unsigned and values.dtype.kind == "i":
            return values.view(values.dtype.str.replace("i", "u"))
        return values

    def _numbers(self, name: str) -> Array:
        values = np.ravel(self._attributes.get(name, ()))
        if values.dtype.kind in "biuf":
            return values
        try:
            return np.array([float(as_text(value)) for value in values])
        except ValueError:
            raise InputError(
                f"the attribute {name} of {self._what} is not a number, so the values cannot be "
                "trusted. Correct or remove the attribute."
            ) from None

    def _stored(self, name: str) -> Array:
        """An attribute that is compared with stored values, and so is rounded as they were."""
        values = self._numbers(name)
        if self._dtype.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(self._dtype)
        if self._unsigned and values.dtype.kind == "i":
            return self._with_true_sign(values.astype(self._dtype))
        return values


def is_marker(fill: Any) -> bool:
    """Whether a fill value is such as -999, which nobody chooses for a background."""
    return bool(float(fill) <= -99 or float(fill) >= 999)


def calendar_in(attributes: Mapping[str, Any]) -> str | None:
    return model_calendar(as_text(next(iter(np.ravel(attributes.get("calendar", ""))), "")))


def coordinate_axis(name: str, stored: Array, attributes: Mapping[str, Any]) -> Axis:
    """The axis in a coordinate variable: unpacked, and as dates if it counts time from one."""
    return Axis(name, _coordinates(name, stored, attributes), calendar_in(attributes))


def _coordinates(name: str, stored: Array, attributes: Mapping[str, Any]) -> Array | None:
    if stored.dtype.kind not in "iuf":
        return axis_values(stored, len(stored))
    values = Packing(repr(name), attributes, stored.dtype, netcdf=False).unpack(stored)
    units, calendar = (np.ravel(attributes.get(key, "")) for key in ("units", "calendar"))
    if units.size == calendar.size == values.ndim == 1 and values.size:
        dates = counted_dates(values, as_text(units[0]), as_text(calendar[0]))
        if dates is not None:
            return dates
    return axis_values(values, len(values))
