"""Decimation that keeps a sample on each side of a barrier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tiledinterp.barriers.walls.chart import Walls
from tiledinterp.barriers.walls.parting import leaders
from tiledinterp.core.crs import EARTH_RADIUS
from tiledinterp.spatial.cells import grid_coords
from tiledinterp.spatial.decimation import Decimation, combine, sorted_into_cells
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.space import Space


@dataclass(frozen=True)
class DecimationBySide(Decimation):
    """A decimation that keeps one sample for each part of a cell that a barrier runs through."""

    space: Space

    def __call__(self, points: LoadedPoints) -> LoadedPoints:
        ordered, cells, first = sorted_into_cells(points, self.grid)
        coords, walls = grid_coords(ordered.coords, self.grid), Walls.of(self.space)
        assert walls is not None
        positions, rows = self.space.embed(coords), np.arange(len(cells))
        diagonal = np.linalg.norm(self.grid.spacing) * (np.radians(EARTH_RADIUS) if self.space.spherical else 1)
        led_by, touched = first[cells], rows[walls.are_near(positions[first], diagonal)[cells]]
        led_by[touched] = touched[leaders(walls, positions[touched], cells[touched])]
        while True:
            first, labels = np.unique(led_by, return_inverse=True)
            combined = combine(ordered, labels, first, self.statistic, coords)
            # The mean position of samples around a headland may lie on the headland. Those samples are not combined.
            strayed = walls.hide(positions[first], self.space.embed(combined.coords))[labels] & (led_by != rows)
            if not strayed.any():
                return combined
            led_by[strayed] = rows[strayed]
