"""The reach of a tile: a box that holds every sample on which the tile's values depend.

Any input that agrees with this one within the box gives the same tile. So an update leaves a tile alone unless a change
lies in its reach. Searches note how far they have looked while the tile is computed, which costs next to nothing.

A box (2, width) is in the points' coordinates, or on the sphere in metres from the Earth's centre. A reach
is a pair of boxes (2, 2, width). The first holds for any input. The second holds while all samples lie within a fence
around the region. It is far smaller at the survey's edge, where searches look a long way out into the void.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from tiledinterp.core.crs import EARTH_RADIUS, is_geographic
from tiledinterp.core.extent import Extent
from tiledinterp.grid import Grid
from tiledinterp.spatial.space import Space

if TYPE_CHECKING:
    from pyproj import CRS

_MOST_APART = 4096  # balls that are noted one by one; more than these are small, and leave no room between them
_SPARE = 0.002  # of the region's longest side, by which a fence lies beyond it


class Reach:
    """What has been noted for one tile."""

    def __init__(self, fence: np.ndarray) -> None:
        self.fence = fence
        self.noted: list[np.ndarray] = []
        self.parts: list[np.ndarray] = []
        """Boxes (n, 2, width) that together hold all that matters within the fence."""

    def boxes(self, margin: float = 0.0) -> np.ndarray:
        """Return the pair of boxes around all that was noted, with a `margin` on each side."""
        return grown(joined(np.array(self.noted)), margin)


_reach: ContextVar[Reach | None] = ContextVar("reach", default=None)


@contextmanager
def noting_reach(fence: np.ndarray) -> Iterator[Reach]:
    """Gather what this thread notes within the block."""
    token = _reach.set(reach := Reach(fence))
    try:
        yield reach
    finally:
        _reach.reset(token)


@contextmanager
def widening_reach(margin: float, *, in_one: bool = False) -> Iterator[None]:
    """Widen whatever is noted within the block, for samples that stand for rows up to `margin` away.

    With `in_one`, the space between the balls matters too.
    """
    if (outer := _reach.get()) is None:
        yield
        return
    with noting_reach(grown(outer.fence, margin)) as inner:
        yield
    if inner.noted:
        outer.noted.append(inner.boxes(margin))
        outer.parts.append(outer.noted[-1][1:] if in_one else grown(np.concatenate(inner.parts), margin))


def is_noting() -> bool:
    """Tell whether anyone wants to know the reach, so that it is worth working out."""
    return _reach.get() is not None


def note_balls(space: Space, centres: np.ndarray, radii: np.ndarray | float) -> None:
    """Note that the samples within `radii` (m,) of the positions `centres` (m, width) matter."""
    if (reach := _reach.get()) is None or not len(centres):
        return
    lower, upper = (corner.T for corner in ball_corners(space, centres, radii))
    whole = fenced = np.array([lower.min(axis=1), upper.max(axis=1)])
    if np.isfinite(whole).all() and not is_within(whole, reach.fence):
        lower, upper = _cut_off(lower, upper, _from_positions(space)[0], reach.fence)
        fenced = np.array([lower.min(axis=1), upper.max(axis=1)])
    reach.noted.append(np.array([whole, fenced]))
    reach.parts.append(np.stack([lower.T, upper.T], axis=1) if len(centres) <= _MOST_APART else fenced[None])


def _cut_off(
    lower: np.ndarray, upper: np.ndarray, turn: np.ndarray, fence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shrink the boxes (width, m) of ellipsoids with the shape `turn` to the caps that lie within the `fence`."""
    middles, halves = (lower + upper) / 2, (upper - lower) / 2 + np.finfo(float).tiny
    units = turn / np.linalg.norm(turn, axis=1, keepdims=True)
    for axis, leans in enumerate(np.clip(units @ units.T, -1, 1)):
        # A centre lies this far outside the fence, as a share of the ellipsoid's half width.
        away = np.clip(middles[axis], *fence[:, axis]) - middles[axis]
        depths = np.abs(np.clip(away, -halves[axis], halves[axis])) / halves[axis]
        lean = leans[:, None] * np.sign(away)
        across = np.sqrt((1 - leans[:, None] ** 2) * (1 - depths**2))
        upper = np.minimum(upper, middles + halves * np.where(lean >= depths, 1, lean * depths + across))
        lower = np.maximum(lower, middles - halves * np.where(-lean >= depths, 1, across - lean * depths))
    return np.clip(lower.T, *fence).T, np.clip(upper.T, *fence).T


def fence_around(grid: Grid) -> np.ndarray:
    """Return a box a little beyond the region. On the sphere, where a box would gain little, it holds everything."""
    if is_geographic(grid.crs):
        return np.repeat([[-np.inf], [np.inf]], grid.ndim + 1, axis=1)
    region = np.reshape(grid.region, (-1, 2)).T
    return grown(region, _SPARE * np.ptp(region, axis=0).max() + diagonal(grid.spacing, grid.crs))


def is_fenced(extent: Extent, grid: Grid) -> bool:
    """Tell whether all samples lie within the `fence_around` the grid."""
    return is_geographic(grid.crs) or is_within(np.array([extent.lower, extent.upper]), fence_around(grid))


def is_within(box: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether a `box` lies within another (2, width), or within one of several (n, 2, width)."""
    return bool(np.all((others[..., 0, :] <= box[0]) & (box[1] <= others[..., 1, :]), axis=-1).any())


def grown(boxes: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
    """Return `boxes` (..., 2, width) with a `margin` on each side."""
    return boxes + margin * np.array([[-1], [1]])


def joined(boxes: np.ndarray) -> np.ndarray:
    """Return the boxes (..., 2, width) around `boxes` (n, ..., 2, width)."""
    return np.stack([boxes[..., 0, :].min(axis=0), boxes[..., 1, :].max(axis=0)], axis=-2)


def ball_corners(space: Space, centres: np.ndarray, radii: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper corners (m, width) of the boxes around balls of positions."""
    turn, origin = _from_positions(space)
    middles, halves = turn @ centres.T + origin[:, None], np.linalg.norm(turn, axis=1)[:, None] * radii
    return (middles - halves).T, (middles + halves).T


def note_around(space: Space, axes: Sequence[np.ndarray], distance: float) -> None:
    """Note that the samples within `distance` of a node of the tile matter."""
    if is_noting():
        probes, radius = tile_probes(space, axes, 9 if space.spherical else 2)
        with widening_reach(0, in_one=True):
            note_balls(space, probes, distance + radius * space.spherical)  # a plane tile lies between its corners


def note_tile(axes: Sequence[np.ndarray], crs: CRS | None) -> None:
    """Note that the samples among the nodes of a tile matter."""
    lower, upper = (tuple(float(axis[end]) for axis in axes) for end in (0, -1))
    note_around(Space.of(Extent(1, lower, upper, crs)), axes, 0.0)


def tile_probes(space: Space, axes: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, float]:
    """Return a lattice of `count` positions along each axis of a tile, and how far a node can be from the nearest."""
    lines = [np.linspace(axis[0], axis[-1], count) for axis in axes]
    coords = np.stack([part.ravel() for part in np.meshgrid(*lines)], axis=1)
    return space.embed(coords), space.ball([line[:2] for line in lines])[1]


def boxes_around(coords: np.ndarray, edge: float, crs: CRS | None) -> np.ndarray:
    """Return boxes (n, 2, width) that hold the cubes with this `edge` whose centres are `coords` (n, d)."""
    half = diagonal(np.full(coords.shape[1], edge), crs) / 2 if is_geographic(crs) else edge / 2
    return grown(places(coords, crs)[:, None], half)


def places(coords: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Return `coords` (n, d) in the terms of a box, as an array (n, width)."""
    if not is_geographic(crs):
        return coords
    east, north = np.radians(coords[:, :2].T)
    outward = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return np.hstack([EARTH_RADIUS * outward, coords[:, 2:]])


def diagonal(edges: Sequence[float] | np.ndarray, crs: CRS | None) -> float:
    """Return the longest diagonal that a cell with these `edges` can have, in metres if they are degrees."""
    lengths = np.array(edges, dtype=float)
    if is_geographic(crs):
        lengths[:2] = np.radians(lengths[:2]) * EARTH_RADIUS
    return float(np.linalg.norm(lengths))


def overlap(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return a mask (m,) of the `boxes` (m, 2, width) that meet any of the `others` (n, 2, width)."""
    found = np.zeros(len(boxes), dtype=bool)
    if not len(others):
        return found
    whole = joined(others)
    for number in np.flatnonzero(np.all((boxes[:, 0] <= whole[1]) & (boxes[:, 1] >= whole[0]), axis=1)):
        lower, upper = boxes[number]
        found[number] = np.all((others[:, 0] <= upper) & (others[:, 1] >= lower), axis=1).any()
    return found


@lru_cache(maxsize=8)
def _from_positions(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix (width, width) and the origin (width,) that take positions to the terms of a box."""
    turn, origin = np.eye(space.width), space.centre
    if space.spherical:
        longitude, latitude = np.radians(space.centre[:2])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
        turn[:3, :3] = np.column_stack([east, np.cross(up, east), up])
        origin = np.append(EARTH_RADIUS * up, space.centre[2:])
    return turn if space.stretch is None else turn @ np.linalg.inv(space.stretch), origin
