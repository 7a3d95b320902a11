"""The part of the map from which a job needs samples. A reader may pass over what it knows to lie outside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tiledinterp.core.crs import EARTH_RADIUS, is_geographic, same_crs

if TYPE_CHECKING:
    from pyproj import CRS

OUTSIDE = "unread, in files or COPC nodes outside the region"
"""The reason that is given for such rows."""
_SPARE = 0.01  # of a box's size, since its edges bend when it is reprojected


@dataclass(frozen=True)
class Window:
    """A `box` (x0, x1, y0, y1), and all that is within a `reach` of it. In degrees, the reach is in metres."""

    box: tuple[float, ...]
    reach: float
    crs: CRS | None
    """Its system, or None if that is the input's own."""

    def misses(self, lower: np.ndarray, upper: np.ndarray, crs: CRS | None) -> np.ndarray:
        """Tell (m,) which of the boxes between the corners `lower` and `upper` (m, 2) are sure to lie outside."""
        if self.crs is not None and crs is not None and not same_crs(crs, self.crs):
            from pyproj import Transformer

            move = Transformer.from_crs(crs, self.crs, always_xy=True).transform_bounds
            moved = np.array([move(*box) for box in np.hstack([lower, upper])])
            spare = _SPARE * (moved[:, 2:] - moved[:, :2])
            lower, upper = moved[:, :2] - spare, moved[:, 2:] + spare
        start, end = np.reshape(self.box, (2, 2)).T
        gaps, reach = np.abs((lower + upper) / 2 - (start + end) / 2), np.full(2, self.reach)
        if is_geographic(self.crs or crs):
            gaps[:, 0] = np.abs((gaps[:, 0] + 180) % 360 - 180)
            reach = np.degrees(reach / EARTH_RADIUS)
            reach[0] /= np.cos(np.radians(min(max(-start[1], end[1]) + reach[1], 90)))
        is_apart = gaps > (upper - lower + end - start) / 2 + reach
        return np.any(is_apart, axis=1) & np.all(upper >= lower, axis=1)
