"""Labels that were saved as text, read as the dates, durations, numbers or words that they are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledinterp.core.meanings import Meaning
from tiledinterp.errors import InputError, import_extra
from tiledinterp.series.dates import MONTH, DateFields, as_datetime64, date_fields

TIME_UNITS: dict[str, Any] = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}
"""CF's names and NumPy's, the longest first."""

_DURATION = re.compile(rf"(-?\d{{1,18}}) ({'|'.join(TIME_UNITS)})")
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_GREGORIAN_FROM = {"proleptic_gregorian": (1, 1, 1), "standard": (1582, 10, 15)}  # NumPy holds dates from then on


def sorted_labels(name: str, texts: Sequence[str], meaning: Meaning) -> tuple[np.ndarray, np.ndarray]:
    """Parse the `texts` of a column. Return the distinct labels in order, and the position of each text among them."""
    if (fields := date_fields(name, texts, meaning)) is not None:
        return np.unique(_in_calendar(name, fields, meaning.calendar), return_inverse=True)
    labels = _durations(texts)
    if labels is None:
        labels = _numbers(texts)
    if labels is not None:
        return np.unique(labels, return_inverse=True)
    ranks = {text: rank for rank, text in enumerate(sorted(set(texts), key=_natural_key))}
    return np.array(list(ranks)), np.array([ranks[text] for text in texts])


def calendar_of(labels: np.ndarray) -> str | None:
    """Return the calendar of `labels` that are cftime dates, or None for any others."""
    return getattr(labels[0], "calendar", None) if len(labels) else None


def _in_calendar(name: str, fields: list[DateFields], calendar: str | None) -> np.ndarray:
    start = _GREGORIAN_FROM.get(str(calendar))
    if calendar is None or (start is not None and start <= min(fields) and max(fields) < (10_000,)):
        return as_datetime64(fields)
    cftime = import_extra("cftime", "netcdf", f"The calendar {calendar}")
    try:
        kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))  # xarray indexes only these subclasses
        return np.array([kind(*one) for one in fields])
    except ValueError as error:
        raise InputError(f'"{name}" holds a date that the calendar {calendar} lacks ({error}). Correct it.') from error


def _durations(texts: Sequence[str]) -> np.ndarray | None:
    """Parse durations as NumPy writes them, such as the lead time "6 hours"."""
    matches = [match for text in texts if (match := _DURATION.fullmatch(text))]
    if len(matches) < len(texts):
        return None
    return np.array([np.timedelta64(int(match[1]), TIME_UNITS[match[2]]) for match in matches]).astype("m8[ns]")


def _numbers(texts: Sequence[str]) -> np.ndarray | None:
    if all(re.fullmatch(r"[+-]?\d{1,18}", text) for text in texts):
        return np.array([int(text) for text in texts], dtype=np.int64)
    if all(re.fullmatch(r"[+-]?(\d{1,18}([.,]\d*)?|\.\d+)([eE][+-]?\d\d?)?", text) for text in texts):
        return np.array([float(text.replace(",", ".")) for text in texts])
    return None


def _natural_key(text: str) -> tuple[int, list[str]]:
    """Sort the names of months by the calendar, and "run 2" before "run 10"."""
    month = _MONTH_NAMES.index(text[:3].lower()) if re.fullmatch(MONTH, text.lower()) else len(_MONTH_NAMES)
    return month, [re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text]
