"""Variables with `flag_values`. Either all their values are codes of classes, or the codes mark gaps in a quantity."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tiledinterp.cf.ranges import attribute_numbers

_JUDGED = 2**20  # cells from the middle of a variable, which are compared with its codes
_ROUNDING = 2e-7  # of values that were unpacked as float32
_STRAY_VALUES = 3  # distinct values that a class may hold without explaining them


class Codes(NamedTuple):
    """The codes that a variable explains."""

    values: list[float]
    """The codes, unpacked like the variable's values."""
    meanings: str
    are_classes: bool
    """False if the variable is a quantity, such as ice cover, in which codes stand for land and the like."""

    def marks(self, cells: np.ndarray) -> np.ndarray:
        """Return a mask of the `cells` that hold one of the codes."""
        return np.logical_or.reduce([np.abs(cells - code) <= _ROUNDING * abs(code) for code in self.values])


def codes_of(variable: Any) -> Codes | None:
    """Return the codes of an xarray variable, or None unless `flag_values` and `flag_meanings` explain some."""
    attributes, stored = variable.attrs, variable.encoding
    if "flag_masks" in attributes or variable.dtype.kind not in "iuf" or "flag_meanings" not in attributes:
        return None
    try:
        values = attribute_numbers(attributes.get("flag_values", ()))
    except ValueError:
        return None
    if not len(values):
        return None
    if str(stored.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.astype(f"u{values.dtype.itemsize}")
    scale, offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
    meanings = " ".join(map(str, np.ravel(attributes["flag_meanings"])))
    codes = Codes((values * scale + offset).tolist(), meanings, are_classes=True)
    if attributes.get("kind") == "class":
        return codes
    cells = _middle(variable).astype(np.float64)
    cells = cells[np.isfinite(cells)]
    others, counts = np.unique(cells[~codes.marks(cells)], return_counts=True)
    is_measured = scale != 1 or str(attributes.get("units", "1")).lower() not in ("1", "", "none", "n/a", "class")
    is_quantity = (
        len(others) > _STRAY_VALUES
        or counts.sum() > len(cells) / 2
        or bool(len(others) and is_measured)
        or bool(np.any(others % 1))
    )
    return codes._replace(are_classes=not is_quantity)


def _middle(variable: Any) -> np.ndarray:
    window, room = [], _JUDGED
    for size in variable.shape[::-1]:
        taken = min(size, room)
        window.append(slice((size - taken) // 2, (size + taken) // 2))
        room = max(room // max(taken, 1), 1)
    return np.ravel(variable[tuple(window[::-1])].compute(scheduler="synchronous").values)
