"""The option `decimate`: the method gets one sample per cell."""

from __future__ import annotations

from typing import Self

from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError, check_choice, counted
from tiledinterp.fitting.blocks import one_per_cell
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.decimation import STATISTICS
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Step


class Decimate(Step):
    """Replaces the samples of each cell by their mean or median."""

    thins = changes_the_fit = True
    looks_at_points = False

    def __init__(self, given: str) -> None:
        check_choice("decimate", given, STATISTICS)
        self._statistic = given

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        for name in points.names:
            meaning = points.meaning(name)
            if not meaning.is_quantity and not (self._statistic == "mean" and traits_of(method, name).blends):
                raise InputError(
                    f'"{name}" is a {meaning.kind}, which can be decimated only by the mean, and for a method that '
                    "blends. Leave --decimate out, or use --decimate mean with a method such as auto or shepard."
                )
        return self

    @property
    def setting(self) -> str:
        return self._statistic

    def note_prepared_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        return footprint.reduced(grid)

    def prepare(self, points: PointSet, grid: Grid | None) -> PointSet:
        assert grid is not None
        fewer = one_per_cell(points, grid, self._statistic)
        if len(fewer) < len(points):
            notify(
                "decimated",
                f"Decimated {counted(len(points), 'point')} to {len(fewer):,} cell {self._statistic}s.",
                affected=len(points) - len(fewer),
            )
        return fewer
