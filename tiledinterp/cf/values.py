"""The values of a raster as numbers, with NaN wherever its attributes say that there is none."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cf.classes import Codes, codes_of
from tiledinterp.cf.ranges import default_fill, valid_range, without_fills

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_USED_UP = ("valid_range", "valid_min", "valid_max")


def measured_values(array: Any, source: str) -> Any:
    """Return a DataArray that is unpacked and masked. One that holds codes gets the kind "class"."""
    if array.dtype.kind not in "iuf":
        return array
    array = _unpacked(array)
    codes, limits = codes_of(array.variable), valid_range(str(array.name), array.variable, source)
    if codes is not None and codes.are_classes:
        array, codes = array.assign_attrs(kind=array.attrs.get("kind", "class")), None
    if codes is None and np.isinf(limits).all() and default_fill(array.variable) is None:
        return array

    dtype = np.result_type(array.dtype, np.float32)
    like = type(array.variable)((), 0, encoding=array.encoding)  # it says how the values were stored
    mask = partial(_masked, like, limits, codes, dtype)
    masked = array.copy(data=array.data.map_blocks(mask, dtype=dtype) if array.chunks else mask(array.values))
    dropped = (*_USED_UP, *(("flag_values", "flag_meanings") if codes else ()))
    masked.attrs, masked.encoding = {key: one for key, one in array.attrs.items() if key not in dropped}, {}
    return masked


def _unpacked(array: Any) -> Any:
    """Apply a scale and a missing-value marker that are still attributes, as rioxarray leaves them."""
    stated = {key: array.attrs[key] for key in _PACKING if key in array.attrs}
    if not stated:
        return array
    scale, offset = stated.get("scale_factor", 1), stated.get("add_offset", 0)
    values = array.variable
    for marker in (one for key in stated.keys() & {"_FillValue", "missing_value"} for one in np.ravel(stated[key])):
        values = values.where(values != marker)
    unpacked = array.copy(data=(values if (scale, offset) == (1, 0) else values * scale + offset).data)
    unpacked.attrs = {key: one for key, one in array.attrs.items() if key not in stated}
    unpacked.encoding = {"dtype": array.dtype} | stated
    return unpacked


def _masked(like: Any, limits: tuple[float, float], codes: Codes | None, dtype: Any, cells: np.ndarray) -> np.ndarray:
    cells = without_fills(cells.astype(dtype), like)
    is_gap = (cells < limits[0]) | (cells > limits[1]) | (codes is not None and codes.marks(cells))
    return np.where(is_gap, np.nan, cells).astype(dtype)
