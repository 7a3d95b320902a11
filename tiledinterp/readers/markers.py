"""Numbers that stand for a missing value."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from tiledinterp.errors import notify
from tiledinterp.readers.numbers import readings

_HUGE = 1e20 * (1 - 1e-7)  # Surfer, Geosoft and GSLIB all use more, which may have been rounded to float32
_SURELY = re.compile(r"-?9{4,}(\.9+)?|-?999\.(25|9+)|-3276[78]|-214748364[78]")
_PERHAPS = re.compile(r"-?9{2,3}(\.9+)?|-1000+|32767|65535")


def without_markers(column: np.ndarray, nodata: Sequence[str | float]) -> np.ndarray:
    """`column`, with NaN for huge magnitudes and for the declared markers."""
    missing = np.abs(column) >= _HUGE
    for marker in nodata:
        found = readings(str(marker).strip())  # the parser has dealt with those that are text
        if (number := found.get(".", found.get(","))) is not None and abs(number) < _HUGE:
            missing |= (column == number) | (column == float(np.float32(number)))
    return np.where(missing, np.nan, column) if missing.any() else column


def warn_of_markers(name: str, column: np.ndarray) -> None:
    """Point out an extreme such as −9999. It could be real, so it is kept."""
    for extreme in {np.fmin.reduce(column, initial=np.nan), np.fmax.reduce(column, initial=np.nan)}:
        text = f"{extreme:.7g}" if abs(extreme) < 1e6 else f"{extreme:.0f}"
        if (surely := _SURELY.fullmatch(text)) or _PERHAPS.fullmatch(text):
            rest = column[np.isfinite(column) & (column != extreme)]
            apart = np.abs(rest - extreme).min() / (np.ptp(rest) + 1e-300) if len(rest) else 1.0
            if apart > (0.02 if surely else 2) and (surely or len(rest) > 3):
                notify(f'{text} in column "{name}" looks like a missing-value marker. If it is, pass --nodata {text}.')


def warn_of_totals(path: str, columns: list[np.ndarray]) -> None:
    """Point out a last row that is the sum of the others in every column."""
    if len(columns[0]) > 3 and all(np.isclose(np.nansum(c[:-1]), c[-1], rtol=1e-9, atol=0) and c[-1] for c in columns):
        notify(f"The last row of {path} is the sum of the others. If it is a total, delete it.")
