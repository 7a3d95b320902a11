"""Linear interpolation on the Delaunay triangulation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import require_memory
from tiledinterp.errors import InputError, check_choice, counted
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.methods.profiles import Piecewise
from tiledinterp.methods.triangles.plane import flattened
from tiledinterp.methods.triangles.tiled import TiledTriangles, cannot_triangulate
from tiledinterp.spatial.merging import distinct_samples
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.space import Space

_MOST_AS_A_WHOLE = 250_000  # points, for which Qhull takes a few seconds and 200 MB
_BYTES_PER_POINT = (100, 700, 2600)  # of a whole triangulation in 1, 2 and 3 dimensions


@dataclass(frozen=True, kw_only=True)
class Linear(Method):
    """Linear interpolation on a triangulation: f(x) = Σ bᵢ fᵢ, over the corners of the triangle that holds x.

    The bᵢ are the barycentric coordinates of x. The triangulation is that of Delaunay (1934). Places outside the
    convex hull are NaN.

    Parameters
    ----------
    triangulation : "whole" or "tiles", optional
        "whole" is one triangulation in memory, as SciPy builds it with Qhull. With "tiles", each tile builds its own
        part, which works at any size, in 2-D. They differ only where four samples lie on one circle, as on a lattice,
        so that either diagonal is right. By default "tiles" is used for over 250,000 points.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.Linear().fit(ti.Points([[0, 0], [2, 0], [0, 2]], [0, 4, 8])).predict([[0.5, 0.5], [2, 2]])
    array([ 3., nan])
    """

    triangulation: str | None = None

    def __post_init__(self) -> None:
        check_choice("triangulation", self.triangulation, ("whole", "tiles"), optional=True)

    @property
    def traits(self) -> EngineTraits:
        return EngineTraits(fills=False, is_local=self.triangulation != "whole", shares_work=True)

    def check(self, extent: Extent, grid: Grid | None) -> None:
        if self.triangulation == "tiles" and extent.ndim != 2:
            raise InputError(f"triangulation=tiles needs 2-D data, but these are {extent.ndim}-D. Leave it out.")
        if self.triangulation == "whole" or extent.ndim != 2:
            _check_memory(extent)

    def resolve(self, points: PointSet, grid: Grid | None) -> Self:
        is_large = points.ndim == 2 and len(points) > _MOST_AS_A_WHOLE
        return replace(self, triangulation="tiles") if is_large and self.triangulation is None else self

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        if self.triangulation == "tiles":
            return TiledTriangles.of(points, natural=False)
        _check_memory(points.extent)
        if points.ndim == 1:
            return Piecewise(kind="linear").surface(points.loaded(), grid)
        samples = distinct_samples(points, Space.of(points.extent), report=True)
        try:
            mesh = Delaunay(flattened(samples.space, samples.positions))
        except QhullError as error:
            raise cannot_triangulate(len(samples), points) from error
        if len(mesh.coplanar):
            notify(
                "left-out",
                f"The triangulation left out {counted(len(mesh.coplanar), 'point')} too close to others.",
                affected=len(mesh.coplanar),
            )
        _ = mesh.transform  # computed on first use, which would be in every worker
        return Facets(samples.space, LinearNDInterpolator(mesh, samples.values))


@dataclass(frozen=True, eq=False)
class Facets(Surface):
    """SciPy's interpolator, on centred coordinates: at UTM offsets Qhull would lose points."""

    space: Space
    interpolator: LinearNDInterpolator

    def at(self, coords: np.ndarray) -> np.ndarray:
        positions = flattened(self.space, self.space.embed(coords))
        values = self.interpolator(positions)
        # A node on the hull may have been rounded to just outside it.
        outside = np.flatnonzero(np.isnan(values[:, 0]))
        inward = self.interpolator.points[:: 1 + len(self.interpolator.points) // 999].mean(axis=0) - positions[outside]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True) + 1e-300
        values[outside] = self.interpolator(positions[outside] + 4 * self.space.slack * inward)
        return values.T


def _check_memory(extent: Extent) -> None:
    way_out = "linear:triangulation=tiles" if extent.ndim == 2 else "--decimate, or local-rbf:kernel=linear"
    size = extent.count * _BYTES_PER_POINT[extent.ndim - 1]
    require_memory(size, f"Triangulating {extent.count:,} points", f"Use {way_out}.")
