"""The option `decimate`: the method gets one sample per cell."""

from __future__ import annotations

from tiledinterp.errors import check_choice, counted, notify
from tiledinterp.grid import Grid
from tiledinterp.spatial.decimation import STATISTICS, one_per_cell
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Step


class Decimate(Step):
    """Replaces the samples of each cell by their mean or median."""

    thins = True

    def __init__(self, given: str) -> None:
        check_choice("decimate", given, STATISTICS)
        self._statistic = given

    @property
    def setting(self) -> str:
        return self._statistic

    def prepare(self, points: PointSet, grid: Grid) -> PointSet:
        fewer = one_per_cell(points, grid, self._statistic)
        if len(fewer) < len(points):
            notify(f"Decimated {counted(len(points), 'point')} to {len(fewer):,} cell {self._statistic}s.")
        return fewer
