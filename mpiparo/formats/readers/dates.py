"""Dates as people write them and as netCDF counts them. Axes hold them as ISO 8601 text."""

import calendar
import datetime as dt
import re
from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.axes import are_texts, as_iso
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.model import Axis

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {form: k for k, name in enumerate(_NAMES.split(), 1) for form in (name, name[:3])}
_MONTHS["sept"] = 9
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT|(?P<zone>[+-]\d\d?)(?::?(?P<zone_minute>\d\d))?)?)?"
)
# `a` and `b` are the day and the month, in an order that the text does not tell.
_SPELLINGS = [
    re.compile(date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<year>(?:19|20)\d\d)[-/](?P<month>\d\d)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        r"(?P<a>\d\d?)[-/](?P<b>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<year>\d\d)",
        r"(?P<day>\d\d?)\.?[- ]?(?P<month>[a-z]{3,9})\.?[- ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
    )
]
_ISO = re.compile(r"\d{4}-\d\d(-\d\d(T\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?")
_SECONDS = {"day": 86400, "d": 86400, "hour": 3600, "hr": 3600, "h": 3600, "minute": 60, "min": 60}
_SECONDS |= {"second": 1, "sec": 1, "": 1, "week": 604800}
_PER_SECOND = {"millisecond": 10**3, "microsecond": 10**6, "nanosecond": 10**9}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_YEARS_LIKE = {"noleap": 2001, "365_day": 2001, "all_leap": 2000, "366_day": 2000}


def as_datetimes(labels: Array | None) -> Array | None:
    """The inverse of `as_iso`; None for any other labels."""
    if labels is None or not are_texts(labels) or not all(map(_ISO.fullmatch, labels)):
        return None
    try:
        return labels.astype("datetime64")
    except ValueError:
        return None


def is_date(label: str) -> bool:
    """Whether a label is a date in some reading."""
    parts = _parts(label)
    return parts is not None and any(_moment(parts, first) for first in (True, False))


def read_dates(labels: Sequence[str], read_as: Sequence[str], what: str) -> Array | None:
    """Each label in ISO form, which sorts by time; None unless all are dates.

    If both orders of day and month fit and sort alike, the labels' ranks are returned instead.
    """
    parts = []
    for label in labels:
        if (found := _parts(label)) is None:
            return None
        parts.append(found)
    orders = [True] * ("month-first" not in read_as) + [False] * ("day-first" not in read_as)
    tried = ([_moment(each, day_first) for each in parts] for day_first in orders)
    readings = [np.array(moments, "datetime64[us]") for moments in tried if None not in moments]
    # Times that differ by less than a microsecond must not become one.
    if not readings or (
        any(re.search(r"[.,]\d{6}0*[1-9]", p.get("second", "")) for p in parts)
        and len(np.unique(readings[0])) < len(labels)
    ):
        return None
    if not any("day" in each or "a" in each for each in parts):
        return np.datetime_as_string(readings[0], unit="M")
    first, last = as_iso(readings[0]), as_iso(readings[-1])
    if (first == last).all():
        return first
    ranks = [np.unique(moments, return_inverse=True)[1] for moments in readings]
    if np.array_equal(ranks[0], ranks[-1]):
        return ranks[0]
    at = int((first != last).argmax())
    raise Doubt(
        f"{labels[at]!r} in {what} could be {first[at]} or {last[at]}, and the order of the dates "
        "depends on it.",
        [Offer("day-first", f"with {first[at]}"), Offer("month-first", f"with {last[at]}")],
        "Or write the dates as year, month and day.",
    )


def _parts(label: str) -> dict[str, str] | None:
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(label):
            return {name: text for name, text in match.groupdict().items() if text}
    return None


def _moment(parts: dict[str, str], day_first: bool) -> dt.datetime | None:
    """The moment in UTC, or None if there is no such day or hour."""
    day, month = parts.get("day", "1"), parts.get("month", "")
    if "a" in parts:
        day, month = (parts["a"], parts["b"]) if day_first else (parts["b"], parts["a"])
    year, hour = int(parts["year"]), int(parts.get("hour", 0))
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = parts.get("zone", "+0")
    ahead = 60 * int(zone) + int(zone[0] + parts.get("zone_minute", "0"))
    seconds = float(parts.get("second", "0").replace(",", "."))
    try:
        number = _MONTHS.get(month.lower()) or int(month)
        start = dt.datetime(year, number, int(day), hour, int(parts.get("minute", 0)))
        return start + dt.timedelta(minutes=-ahead, seconds=seconds)
    except (ValueError, OverflowError):
        return None


def counted_dates(counts: Array, units: str, calendar_name: str) -> Array | None:
    """The labels for CF times such as "days since 2024-01-01"; None if they are not such."""
    match = re.fullmatch(r"\s*([a-z]*?)s? since (\d+)(-.*?)\s*", units, re.IGNORECASE)
    unit, kind = (match[1].lower() if match else None), calendar_name.lower() or "standard"
    if not match or unit not in _SECONDS | _PER_SECOND or not (np.abs(counts) < 2**63).all():
        return None
    parts = _parts(match[2].zfill(4) + match[3])
    if parts is None or (origin := _moment(parts, True)) is None:
        return None
    each = _SECONDS[unit] * 1e6 if unit in _SECONDS else 1e6 / _PER_SECOND[unit]
    micro, distinct = counts.astype(float) * each, len(np.unique(counts))
    # Fractions of a day are seldom exact, and would show as stray microseconds.
    coarse, slack = np.round(micro, -3), np.spacing(np.abs(counts)) * each
    is_noise = each > 1e6 or (counts.dtype.kind == "f" and (abs(coarse - micro) <= slack).all())
    micro = coarse if is_noise and len(np.unique(coarse)) == distinct else np.round(micro)
    if np.abs(micro).max() > 2**62 or len(np.unique(micro)) < distinct:
        return None
    steps = micro.astype(np.int64).astype("timedelta64[us]")
    if kind not in _REAL_CALENDARS:
        return _model_dates(origin, steps, kind)
    if kind == "proleptic_gregorian" or origin >= dt.datetime(1582, 10, 15):
        return as_iso(np.datetime64(origin) + steps)
    # The standard calendar is Julian until 1582, and some archives count from the year 1.
    century = (origin.year - (origin.month < 3)) // 100
    lag = np.timedelta64(century - century // 4 - 2, "D")
    moments = np.datetime64(origin) + lag + steps
    return as_iso(moments) if moments.min() >= np.datetime64("1582-10-15") else None


def model_calendar(name: str) -> str | None:
    """The name of a calendar whose years are all alike; None for any other."""
    return None if _month_starts(name.lower()) is None else name.lower()


def seconds_along(axis: Axis) -> Array | None:
    """The time since the first of an axis's dates, in its own calendar; None for other labels."""
    labels, starts = axis.values, _month_starts(axis.calendar or "")
    if labels is None or starts is None or not all(map(_ISO.fullmatch, map(str, labels))):
        dates = as_datetimes(labels)
        return None if dates is None else (dates - dates[0]) / np.timedelta64(1, "s")
    years, months, days = np.array([label[:10].split("-") for label in labels], int).T
    clock = np.array([f"1970-01-01{label[10:]}" for label in labels], "datetime64[us]").astype(
        float
    )
    seconds = (years * starts[-1] + starts[months - 1] + days) * 86400.0
    return seconds - seconds[0] + (clock - clock[0]) / 1e6


def _month_starts(kind: str) -> Array | None:
    if kind in _YEARS_LIKE:
        return np.cumsum([0, *(calendar.monthrange(_YEARS_LIKE[kind], k)[1] for k in range(1, 13))])
    return np.arange(0, 361, 30) if kind == "360_day" else None


def _model_dates(origin: dt.datetime, steps: Array, kind: str) -> Array | None:
    """Dates in the calendars of climate models, whose years are all alike."""
    if (starts := _month_starts(kind)) is None:
        return None
    epoch = np.datetime64("1970-01-01")
    clock = np.datetime64(origin) - np.datetime64(origin.date())
    days, times = np.divmod(steps + clock, np.timedelta64(1, "D"))
    years, days = np.divmod(days + starts[origin.month - 1] + origin.day - 1, starts[-1])
    months = np.asarray(np.searchsorted(starts, days, side="right"))
    fields = zip(years, months, days - starts[months - 1], as_iso(epoch + times), strict=True)
    return np.array(
        [f"{origin.year + y:04d}-{m:02d}-{d + 1:02d}{time[10:]}" for y, m, d, time in fields]
    )
