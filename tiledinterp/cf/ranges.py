"""Missing values in a CF variable: NetCDF's default fill values, and values outside the valid range."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from tiledinterp.cf.axes import is_longitude
from tiledinterp.core.notices import notify

# NetCDF's fill values for unwritten cells. The float fills exceed 1e20, so they are treated as markers anyway.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806, "u2": 65535, "u4": 4294967295}
_TURN = 360  # degrees


def without_fills(column: np.ndarray, variable: Any) -> np.ndarray:
    """Return `column` with NaN for the default fill value of its type, unless the file declares its own."""
    if (fill := default_fill(variable)) is None:
        return column
    scale, offset = _packing(variable)
    is_fill = np.abs(column - (fill * scale + offset)) < abs(scale) / 2
    return np.where(is_fill, np.nan, column)


def default_fill(variable: Any) -> int | None:
    """Return the stored number that stands for a cell that was never written, if the variable declares none."""
    stored = variable.encoding
    if stored.get("_FillValue") is not None or "source" not in stored:
        return None
    return _DEFAULT_FILLS.get(np.dtype(stored.get("dtype", float)).str[1:])


def outside_valid_range(column: np.ndarray, name: str, variable: Any, path: str) -> np.ndarray:
    """Return a mask of the unpacked values in `column` that lie outside the variable's valid range."""
    low, high = valid_range(name, variable, path)
    return (column < low) | (column > high)


def valid_range(name: str, variable: Any, path: str) -> tuple[float, float]:
    """Return the lowest and the highest valid value of a variable, unpacked. They are infinite if none is stated."""
    try:
        low, high = _valid_range(variable)
    except (TypeError, ValueError):
        notify(
            "quality",
            f'The valid range of "{name}" in {path} is not a lower and an upper number, so it is not applied.',
            column=name,
        )
        return -np.inf, np.inf
    if is_longitude(name, variable.attrs) and high - low >= _TURN:
        # Many files declare −180 to 180 and hold 0 to 360, which are the same places.
        low, high = min(low, -_TURN / 2), max(high, _TURN)
    return low, high


def attribute_numbers(given: Any) -> np.ndarray:
    """Return the numbers in an attribute, which some files write as text such as "0b, 1b"."""
    if isinstance(given, bytes):
        given = given.decode(errors="replace")
    if isinstance(given, str):
        given = re.findall(r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?", given)
    numbers = np.ravel(given)
    return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)


def _valid_range(variable: Any) -> tuple[float, float]:
    attributes = variable.attrs
    if not attributes.keys() & {"valid_range", "valid_min", "valid_max"}:
        return -np.inf, np.inf
    if "valid_range" in attributes:
        low, high = attribute_numbers(attributes["valid_range"])
    else:
        (low,) = attribute_numbers(attributes.get("valid_min", -np.inf))
        (high,) = attribute_numbers(attributes.get("valid_max", np.inf))
    low, high = _as_stored(low, variable), _as_stored(high, variable)
    if low > high:
        raise ValueError

    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale, offset = _packing(variable)
    if (scale, offset) == (1, 0):
        return _widened(float(low), float(high), variable)
    # CF packs the limits like the values. Float limits on packed integers are already unpacked, as in NCEP's files.
    limits = [float(low), float(high)]
    if stored.kind == "f" or any(limit.dtype.kind in "iu" for limit in (low, high)):
        limits = sorted(limit * scale + offset for limit in limits)
    rounding = 0 if stored.kind == "f" else abs(scale) / 2
    return _widened(limits[0] - rounding, limits[1] + rounding, variable)


def _as_stored(limit: Any, variable: Any) -> Any:
    """Read a negative limit as unsigned if the variable is. NetCDF-3 has no unsigned types, and writes 250 as −6."""
    if limit.dtype.kind == "i" and limit < 0 and str(variable.encoding.get("_Unsigned")).lower() == "true":
        return limit.astype(f"u{np.dtype(variable.encoding['dtype']).itemsize}")
    return limit


def _widened(low: float, high: float, variable: Any) -> tuple[float, float]:
    """Widen the limits by one float32 step, so that rounding to float32 cannot push a value at a limit outside."""
    if variable.dtype.kind != "f":
        return low, high
    with np.errstate(over="ignore"):
        below, above = np.nextafter(np.array([low, high], np.float32), np.array([-np.inf, np.inf], np.float32))
    return float(below), float(above)


def _packing(variable: Any) -> tuple[float, float]:
    return float(variable.encoding.get("scale_factor", 1)), float(variable.encoding.get("add_offset", 0))
