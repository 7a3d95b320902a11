"""The layer `count`: how many samples lie in the cell around each node."""

from __future__ import annotations

from functools import partial

import numpy as np

from tiledinterp.core.variables import Variable
from tiledinterp.grid import Grid
from tiledinterp.spatial.cells import cell_indices, grid_coords
from tiledinterp.spatial.coverage import cells_ball
from tiledinterp.spatial.index import Index
from tiledinterp.steps.base import Tile
from tiledinterp.steps.layers.base import Evaluate, Fitted, Layer


class Count(Layer):
    """The variable ``count``, which counts the rows of the input before any decimation."""

    order = 4
    needs_places = True

    def variables(self, values: list[Variable], grid: Grid) -> list[Variable]:
        return [Variable.of_counts("count", column=None)]

    def evaluator(self, fitted: Fitted) -> Evaluate:
        assert fitted.places is not None
        return partial(_counts, fitted.places, fitted.grid)


def _counts(places: Index, grid: Grid, tile: Tile) -> list[np.ndarray]:
    size = [len(axis) for axis in tile.axes]
    first_cell = cell_indices(np.array([[axis[0] for axis in tile.axes]]), grid)
    counts = np.zeros(np.prod(size))
    for coords in places.values_within(*cells_ball(places.space, grid, tile.axes)):
        cells = cell_indices(grid_coords(coords, grid), grid) - first_cell
        cells = cells[np.all((cells >= 0) & (cells < size), axis=1)]
        counts += np.bincount(np.ravel_multi_index(tuple(cells.T[::-1]), size[::-1]), minlength=len(counts))
    return [counts.reshape(size[::-1])]
