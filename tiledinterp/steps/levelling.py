"""The option `level`: an offset is removed from each group, so that lines agree where they cross."""

from __future__ import annotations

import copy
from typing import Self

from tiledinterp.grid import Grid
from tiledinterp.levelling.groups import groups_digest, numbered
from tiledinterp.levelling.offsets import Offsets, levelled_columns, without_offsets
from tiledinterp.methods.base import Method
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Step


class Level(Step):
    """Each column and each time step has offsets of its own."""

    def __init__(self, given: bool) -> None:
        self._digest = ""

    def declare(self, points: PointSet) -> PointSet:
        return numbered(points)

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        levelled_columns(points)
        planned = copy.copy(self)
        planned._digest = groups_digest(points)
        return planned

    @property
    def setting(self) -> bool:
        return True

    @property
    def identity(self) -> str:
        """The identity of the points leaves out their groups."""
        return self._digest

    def note_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        for name in footprint.points.names:
            footprint.indexed(f"{name} with its groups", columns=2)
        return footprint.mapped("levelled")

    def correct(self, points: PointSet) -> PointSet:
        found = [Offsets.of(points, name) for name in levelled_columns(points)]
        for offsets in found:
            offsets.report()
        return without_offsets(points, found)
