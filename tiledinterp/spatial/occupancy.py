"""How many cells of a grid hold a sample, estimated in one pass that sorts nothing."""

from __future__ import annotations

from functools import partial

import numpy as np

from tiledinterp.core.resources import in_parallel, pieces
from tiledinterp.grid import Grid
from tiledinterp.spatial.cells import cell_indices, grid_coords
from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet, remembered

_COUNTED = 20_000  # rows; up to this many the count is exact, and beyond it the estimate is good to about 1%
_TOGETHER = 2**17  # rows


def share_left(points: PointSet, grid: Grid) -> float:
    """Estimate the share of `points` that would remain with one row per cell of `grid`.

    Cells are sampled by their hash, so the result does not depend on the data path or the order of the rows.
    """
    chance = min(_COUNTED / len(points), 1.0)

    def count_cells() -> int:
        return len(np.unique(np.concatenate(points.gathered(partial(_tickets, grid, chance)))))

    drawn = remembered(points, ("occupied", grid.region, grid.spacing, grid.registration), count_cells)
    return drawn / (chance * len(points))


def _tickets(grid: Grid, chance: float, points: LoadedPoints) -> np.ndarray:
    def drawn(part: slice) -> np.ndarray:
        tickets = mixed_bits(cell_indices(grid_coords(points.coords[part], grid), grid).T.astype(np.float64))
        return tickets[tickets < chance * 2.0**64]

    return np.unique(np.concatenate(in_parallel(drawn, pieces(len(points), _TOGETHER))))
