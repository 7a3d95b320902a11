"""The layer `distance`: how far each node is from the nearest sample."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from tiledinterp.core.crs import is_geographic
from tiledinterp.core.units import length_unit
from tiledinterp.core.variables import Variable
from tiledinterp.grid import Grid
from tiledinterp.spatial.coverage import node_distances
from tiledinterp.spatial.index import Index
from tiledinterp.steps.base import Tile
from tiledinterp.steps.layers.base import Evaluate, Fitted, Layer


class Distance(Layer):
    """The variable ``distance``, in the grid's unit, or in metres if that is degrees."""

    order = 3
    needs_places = True

    def variables(self, values: list[Variable], grid: Grid) -> list[Variable]:
        metres = 1.0 if grid.crs is None or is_geographic(grid.crs) else grid.crs.axis_info[0].unit_conversion_factor
        unit = None if grid.crs is None else "metre" if metres == 1 else length_unit(metres)
        described = {"long_name": "distance to the nearest sample"}
        return [Variable(name="distance", kind="distance", unit=unit, range=(0, math.inf), described=described)]

    def evaluator(self, fitted: Fitted) -> Evaluate:
        assert fitted.places is not None
        return partial(_distances, fitted.places)


def _distances(places: Index, tile: Tile) -> list[np.ndarray]:
    return [node_distances(places, tile.axes)]
