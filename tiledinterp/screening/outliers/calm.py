"""A quick look at a very dense survey, which may show that a search for outliers would find none.

An outlier differs from its neighbours by half the range of the ordinary values. That cannot happen where the values of
every small area lie close together, as they do for the ground returns of lidar.
"""

from __future__ import annotations

import numpy as np

from tiledinterp.grid import Grid
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.cells import cell_indices, grid_coords
from tiledinterp.spatial.pointset import PointSet

_CELLS = 256  # along the longer side of the survey
_FEWEST = 32  # samples in 3 × 3 cells, so that these hold the neighbours of the samples in the middle one
_OF_RANGE = 0.3  # the most that the values in such an area may differ, as a share of those of the survey
_TRIMMED = 1  # per cent at each end of the survey's range


def is_calm(points: PointSet) -> bool:
    """Tell whether the single column of `points` in 2-D changes slowly everywhere."""
    extent = points.extent
    edge = float(extent.sides().max()) / _CELLS
    region = [
        end for low, side in zip(extent.lower, extent.sides(), strict=True) for end in (low, low + side // edge * edge)
    ]
    grid = Grid(region, edge, crs=extent.crs)
    cells = points.reduced(CellSums(grid, "range")).loaded()
    places = cell_indices(grid_coords(cells.coords, grid), grid).T

    def around(statistic: str, empty: float) -> np.ndarray:
        table = np.full(places.max(axis=1) + 3, empty)
        table[*(places + 1)] = cells.values[statistic]
        return np.array([table[places[0] + across, places[1] + up] for across, up in np.ndindex(3, 3)])

    widest = np.max(around("max", -np.inf).max(axis=0) - around("min", np.inf).min(axis=0))
    usual = np.percentile(cells.values["min"], 100 - _TRIMMED) - np.percentile(cells.values["max"], _TRIMMED)
    return bool(around("count", 0.0).sum(axis=0).min() >= _FEWEST and widest < _OF_RANGE * usual)
