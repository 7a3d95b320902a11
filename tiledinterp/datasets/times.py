"""CF times, as dates in their own calendar."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tiledinterp.core.notices import muting_libraries

_UNITS = re.compile(r"(?i)\s*(\w+)\s+since\s+(-?\d.*)")
_UNWRITTEN = 1e30  # NetCDF's fill value for floats is larger
_MONTHS = {"month": 1, "year": 12}
# Names that the IRI's library and ROMS write.
_CALENDARS = {r"360(\.0 days.*)?": "360_day", r"365(\.0 days.*)?": "noleap", r"366": "all_leap"}


def counts_from_a_date(attributes: Mapping[Any, Any]) -> bool:
    """Tell whether a variable with these `attributes` holds times, in a unit such as "days since 2000-01-01"."""
    return _UNITS.fullmatch(str(attributes.get("units"))) is not None


def decoded_times(cells: np.ndarray, attributes: Mapping[Any, Any]) -> np.ndarray:
    """Return the `cells` (n,) of a variable as dates if it `counts_from_a_date`, and else as they are."""
    if (units := _UNITS.fullmatch(str(attributes.get("units")))) is None or cells.dtype.kind not in "iuf":
        return cells
    given = str(attributes.get("calendar", "standard")).lower()
    calendar = next((name for pattern, name in _CALENDARS.items() if re.fullmatch(pattern, given)), given)
    distinct, rows = np.unique(cells, return_inverse=True)
    is_written = np.abs(distinct) < _UNWRITTEN
    if not is_written.any():
        return np.full(len(cells), "NaT", dtype="datetime64[ns]")

    step, start, counts = units[1].lower().removesuffix("s"), units[2], distinct[is_written]
    if step in _MONTHS:  # CF's month is a twelfth of a mean year, but those who write it mean the calendar's
        times = _decoded(_days_in(counts * _MONTHS[step], start, calendar), f"days since {start}", calendar)
    else:
        times = _decoded(counts, units[0], calendar)
    dates = np.full(len(distinct), "NaT" if times.dtype.kind == "M" else None, dtype=times.dtype)
    dates[is_written] = times
    return dates[rows]


def _decoded(counts: np.ndarray, units: str, calendar: str, **options: Any) -> np.ndarray:
    import xarray

    times = xarray.Variable("row", counts, {"units": units, "calendar": calendar})
    with muting_libraries():
        return xarray.coders.CFDatetimeCoder(**options).decode(times).values


def _days_in(months: np.ndarray, start: str, calendar: str) -> np.ndarray:
    """Return the number of days in so many calendar `months` from the month of `start`."""
    first = _decoded(np.zeros(1), f"days since {start}", calendar, use_cftime=True)[0].replace(day=1)

    def days(whole: float) -> int:
        years, month = divmod(first.month - 1 + int(whole), 12)
        return (first.replace(year=first.year + years, month=month + 1) - first).days

    whole = np.floor(months)
    before, after = (np.array([days(one) for one in ends]) for ends in (whole, whole + 1))
    return before + (months - whole) * (after - before)
