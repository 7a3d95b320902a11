"""Natural neighbour interpolation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.methods.triangles.tiled import TiledTriangles
from tiledinterp.spatial.pointset import PointSet


@dataclass(frozen=True, kw_only=True)
class Natural(Method):
    """Natural neighbour interpolation: f(x) = Σ aᵢ fᵢ / Σ aᵢ, as in ArcGIS.

    If x were a sample, its Voronoi cell would take the area aᵢ from the cell of sample i (Sibson 1981). The surface
    passes through the samples, is smooth between them, and never leaves their range. Places outside the convex hull
    are NaN. The method works in 2-D, at any size, and has no parameters.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> corners = ti.Points([[0, 0], [2, 0], [0, 2], [2, 2]], [0, 0, 0, 8])
    >>> ti.Natural().fit(corners).predict([[1, 1], [3, 1]]).round(9)
    array([ 2., nan])
    """

    dimensions: ClassVar[tuple[int, ...]] = (2,)

    @property
    def traits(self) -> EngineTraits:
        return EngineTraits(fills=False, is_local=True, shares_work=True)

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        return TiledTriangles.of(points, natural=True)
