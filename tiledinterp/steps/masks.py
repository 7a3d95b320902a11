"""The option `mask`: outlines beyond which a grid is blank, either the data's convex hull, or polygons."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tiledinterp.core.crs import is_geographic, same_crs, transform
from tiledinterp.errors import InputError, import_extra
from tiledinterp.grid import Grid, node_coords
from tiledinterp.methods.base import Method
from tiledinterp.readers.shapes import Shapes, digest_of
from tiledinterp.spatial.cells import grid_coords
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.pointset import PointSet, build_index
from tiledinterp.spatial.samples import Samples, places_only
from tiledinterp.spatial.space import Space
from tiledinterp.steps.base import Axes, Step, Tile, TileOperation

if TYPE_CHECKING:
    from pyproj import CRS

_PROBES = 33  # along each side of a tile, to find where it lies in the CRS of a mask


class Mask(Step):
    """Takes the word hull, or anything that `Polygons.of` takes."""

    blanks = True

    def __init__(self, given: Any) -> None:
        self._given = given
        self.needs_all_points = not isinstance(given, Polygons)

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        assert grid is not None
        if isinstance(self._given, str) and self._given == "hull":
            return self
        return type(self)(Polygons.of(self._given, grid))

    @property
    def setting(self) -> str:
        return f"polygons {self._given.digest}" if isinstance(self._given, Polygons) else "hull"

    def note_files(self, footprint: Footprint, grid: Grid) -> Footprint:
        if not isinstance(self._given, Polygons):
            footprint.indexed("coordinates", grid.ndim)
        return footprint

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation:
        assert grid is not None
        return self._given if isinstance(self._given, Polygons) else Hull.of(points, grid)


class Outline(TileOperation):
    """A mask that keeps the nodes within it and on its border."""

    @abstractmethod
    def inside(self, axes: Axes) -> np.ndarray | bool:
        """Tell which nodes of a tile are inside: by a mask that broadcasts to (z, y, x), or by one answer for all."""

    def may_keep(self, axes: Axes) -> bool:
        return self.inside(axes) is not False

    def apply(self, tile: Tile) -> None:
        inside = self.inside(tile.axes)
        if not isinstance(inside, bool):  # a tile that is all outside is blank already
            tile.keep(inside)


@dataclass(frozen=True, eq=False)
class Hull(Outline):
    """The convex hull of the samples, in the grid's coordinates."""

    origin: np.ndarray
    facets: np.ndarray
    """The normal and offset (m, d + 1) of each facet. Inside, normal · (place − origin) + offset ≤ 0 for all."""

    @classmethod
    def of(cls, points: PointSet, grid: Grid) -> Hull:
        corners = build_index(points, Space.of(points.extent), places_only).refined(partial(_corners, grid))
        everywhere = corners.values_within(np.zeros(corners.space.width), np.inf)
        coords = grid_coords(np.concatenate(list(everywhere)), grid)
        origin, scale = _unit_box(coords)
        facets = _hull((coords - origin) / scale)[1]
        if facets is None:
            raise InputError("The points are too few or too collinear to have a hull. Use --max-distance instead.")
        rounding = 1e-12 + 8 * np.finfo(float).eps * np.max(np.abs(origin) / scale)
        return cls(origin, np.column_stack([facets[:, :-1] / scale, facets[:, -1] - rounding]))

    @property
    def record(self) -> dict[str, Any]:
        return {"origin": self.origin.tolist(), "facets": self.facets.tolist()}

    def alters(self, before: Any, axes: Axes, spans: Mapping[str, Sequence[float]]) -> bool:
        return bool(
            np.any(Hull(np.array(before["origin"]), np.array(before["facets"])).inside(axes) != self.inside(axes))
        )

    def inside(self, axes: Axes) -> np.ndarray | bool:
        steps = [axis - origin for axis, origin in zip(axes, self.origin, strict=True)]
        ends = np.array([np.outer(self.facets[:, a], step[[0, -1]]) for a, step in enumerate(steps)])
        if np.any(ends.min(axis=2).sum(axis=0) + self.facets[:, -1] > 0):
            return False
        inside: Any = True
        for facet in self.facets[ends.max(axis=2).sum(axis=0) + self.facets[:, -1] > 0]:  # those that cross the tile
            inside = inside & (
                sum(facet[a] * step.reshape(-1, *[1] * a) for a, step in enumerate(steps)) + facet[-1] <= 0
            )
        return inside


def _hull(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the row numbers of the hull's corners, and its facets if it has a volume."""
    from scipy.spatial import ConvexHull, QhullError

    if coords.shape[1] == 1:
        return np.array([coords.argmin(), coords.argmax()]), np.array([[-1, coords.min()], [1, -coords.max()]])
    try:
        hull = ConvexHull(coords - coords[0])
    except QhullError:
        return np.arange(len(coords)), None
    return hull.vertices, np.column_stack(
        [hull.equations[:, :-1], hull.equations[:, -1] - hull.equations[:, :-1] @ coords[0]]
    )


def _unit_box(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the origin and the scale that put `coords` in the unit cube, where Qhull is most precise."""
    sides = np.ptp(coords, axis=0)
    return coords.min(axis=0), np.where(sides > 0, sides, 1.0)


def _corners(grid: Grid, piece: Samples, index: Index) -> Samples:
    """Reduce a piece to the corners of its hull. The hull of all samples is the hull of all such corners."""
    coords = grid_coords(piece.values, grid)
    origin, scale = _unit_box(coords)
    return piece.take(np.unique(_hull((coords - origin) / scale)[0]))


@dataclass(frozen=True, eq=False)
class Polygons(Outline):
    """A Shapely geometry, which cuts through all layers of a 3-D grid.

    The nodes are taken to the geometry's CRS, and not the other way, since no local CRS can hold a whole world file.
    """

    shape: Any
    digest: str
    crs: CRS | None
    grid_crs: CRS | None

    @classmethod
    def of(cls, mask: Any, grid: Grid) -> Polygons:
        """Read polygons from a file, or take a Shapely geometry that is in the grid's CRS."""
        shapely = import_extra("shapely", "vector", "A polygon mask")
        shapes, crs = Shapes.of(mask, role="mask", geometry="Polygon")
        shapes = [
            shape for shape in shapes if getattr(shape, "geom_type", "").endswith("Polygon") and not shape.is_empty
        ]
        if not shapes or grid.ndim == 1:
            raise InputError('A mask must be "hull" or hold polygons, and polygons need a grid with x and y.')

        polygons = cls(None, digest_of(shapes), crs if crs and grid.crs else grid.crs, grid.crs)
        parts = shapely.get_parts(shapely.force_2d(shapes))
        if polygons._is_reprojected and is_geographic(crs) and np.abs(shapely.bounds(parts)[:, 1::2]).max() > 91:
            raise InputError(f"The mask {mask} is not in degrees, so it declares the wrong CRS. Check it.")
        if is_geographic(polygons.crs):
            parts = np.concatenate([shapely.transform(parts, partial(np.add, [turn, 0])) for turn in (-360, 0, 360)])
        if (box := polygons._box_around(grid.axes)) is not None:
            parts = parts[shapely.intersects(shapely.envelope(parts), box)]
        return replace(polygons, shape=shapely.union_all(shapely.make_valid(parts)))

    def inside(self, axes: Axes) -> np.ndarray | bool:
        import shapely

        box = self._box_around(axes)
        if box is not None and (not shapely.intersects(box, self.shape) or shapely.covers(self.shape, box)):
            return bool(shapely.intersects(box, self.shape))
        # A copy of this thread's own: clipping would move the edges by rounding, and preparing is not thread-safe.
        return shapely.intersects_xy(shapely.from_wkb(self.shape.wkb), *self._places(*axes[:2]))

    @property
    def _is_reprojected(self) -> bool:
        return not same_crs(self.crs, self.grid_crs)

    def _places(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates of the nodes (y, x) in the geometry's CRS, as arrays that broadcast."""
        if not self._is_reprojected:
            return x, y[:, None]
        assert self.crs is not None and self.grid_crs is not None
        east, north = transform(node_coords([x, y]), self.grid_crs, self.crs).T
        return east.reshape(len(y), len(x)), north.reshape(len(y), len(x))

    def _box_around(self, axes: Axes) -> Any:
        """Return a box in the geometry's CRS that holds all nodes, or None if some of them have no place there."""
        import shapely

        places = self._places(*(np.linspace(axis[0], axis[-1], _PROBES) for axis in axes[:2]))
        if not all(np.isfinite(along).all() for along in places):
            return None
        # No node lies farther from a probe than the probes do from each other, even where a seam or a pole parts them.
        steps = [
            max(np.abs(np.diff(along, axis=axis)).max(initial=0) for axis in range(along.ndim)) for along in places
        ]
        (x, y), (dx, dy) = places, (2 * step or 1.0 for step in steps)
        return shapely.box(x.min() - dx, y.min() - dy, x.max() + dx, y.max() + dy)
