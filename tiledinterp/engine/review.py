"""Notices about a run that is allowed, but is unlikely to be what the user meant."""

from __future__ import annotations

import numpy as np

from tiledinterp.crs import is_geographic
from tiledinterp.errors import notify
from tiledinterp.grid import Grid
from tiledinterp.points import DEGREES_HINT, Extent
from tiledinterp.spatial.pointset import PointSet

_OVERSHOOT = 0.01  # of the data's range
_ROUNDING = 1e-6  # of the data's size; a float32 grid is no closer
_FEWEST_FOR_STRAYS = 20  # so that a twentieth of them is a whole point
_STRAY_STRETCH = 200  # the bounds are so many times wider than nine tenths of the data


def review_placement(points: PointSet, grid: Grid) -> None:
    """Point out coordinates and regions that look mistaken."""
    extent = points.extent
    if extent.crs is None and extent.looks_geographic:
        notify(DEGREES_HINT)
    if _lies_far_away(grid, extent):
        bounds = "/".join(f"{edge:.8g}" for pair in zip(extent.lower, extent.upper, strict=True) for edge in pair)
        notify(f"The region lies far from the data, which span {bounds}. Check its order (W/E/S/N) and its units.")
    if _has_strays(points):
        notify("A few points lie very far from all the others, and stretch the bounds. Check for stray coordinates.")


def review_range(name: str, span: tuple[float, float] | None, data_range: np.ndarray) -> None:
    """Point out a result that is empty, or whose `span` leaves the range (2,) of the data."""
    least, most = data_range
    margin = _OVERSHOOT * (most - least) + _ROUNDING * max(abs(least), abs(most))
    if span is None:
        notify(f'Every node of "{name}" is empty. Check the region, and the units of radius and max_distance.')
    elif span[0] < least - margin or span[1] > most + margin:
        notify(
            f'"{name}" has values outside the data\'s range: {span[0]:.6g} to {span[1]:.6g}, against {least:.6g} to '
            f"{most:.6g}. In a grid, --max-distance blanks those in gaps, and --clip limits them."
        )


def _lies_far_away(grid: Grid, extent: Extent) -> bool:
    """Whether the gap between the region and the data is wider than either."""
    starts, ends = np.array(grid.region[::2]), np.array(grid.region[1::2])
    gaps = np.maximum(extent.lower - ends, starts - extent.upper)
    if is_geographic(extent.crs):  # longitudes wrap
        gaps = gaps[1:]
    return bool(gaps.max() > max(*extent.sides(), *(ends - starts)))


def _has_strays(points: PointSet) -> bool:
    """A row at (0, 0) stretches the bounds, and with them every length that is derived from the data."""
    coords = points._some_coords
    low, high = np.quantile(coords, [0.05, 0.95], axis=0)
    core = (high - low).max()
    return len(coords) >= _FEWEST_FOR_STRAYS and 0 < core < points.extent.sides().max() / _STRAY_STRETCH
