"""The option `barriers`: faults and shorelines, which values do not cross."""

from __future__ import annotations

import copy
from typing import Any, Self

from tiledinterp.core.barriers import Barriers
from tiledinterp.errors import InputError, import_extra
from tiledinterp.fitting.traits import for_column, traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Step


class Barrier(Step):
    """Takes a vector file or Shapely geometries. It only attaches the lines to the points; the methods heed them."""

    changes_the_fit = True

    def __init__(self, given: Any) -> None:
        import_extra("shapely", "vector", "A barrier")
        from tiledinterp.barriers.geometry import lines_and_outlines
        from tiledinterp.readers.shapes import Shapes, digest_of

        shapes, self._crs = Shapes.of(given, role="file of barriers", geometry="Line|Polygon")
        self._lines = lines_and_outlines(shapes)
        self._digest = digest_of(list(self._lines))
        self.barriers: Barriers | None = None

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        planned = copy.copy(self)
        planned.barriers = self.among(points, grid)
        planned._lines = self._lines[:0]  # a plan is sent to the workers
        for name in points.names:
            if not traits_of(own := for_column(method, name)).heeds_barriers:
                raise InputError(
                    f"{type(own).__name__} cannot stop at barriers. Use auto, local-rbf, inverse, or a weighted mean: "
                    "shepard, kernel-shepard, kernel, average or nearest."
                )
        return planned

    def among(self, points: PointSet, grid: Grid | None = None) -> Barriers:
        """Return the lines in the coordinates of `points`."""
        from tiledinterp.barriers.geometry import as_barriers

        if points.ndim != 2:
            raise InputError(f"Barriers divide a map, but these points are {points.ndim}-D. Leave them out.")
        return as_barriers(self._lines, self._crs, points.extent, grid)

    @property
    def setting(self) -> str:
        return f"lines {self._digest}"

    @property
    def identity(self) -> Any:
        return [self._digest, self._crs and self._crs.srs]

    def prepare(self, points: PointSet, grid: Grid | None) -> PointSet:
        assert self.barriers is not None
        return points.with_barriers(self.barriers)
