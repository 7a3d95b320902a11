"""The reach of a tile: a box that holds every sample on which the tile's values depend.

Any input that agrees with this one within the box gives the same tile. So an update leaves a tile alone unless a change
lies in its reach. Searches note how far they have looked while the tile is computed, which costs next to nothing.

A box (2, width) is in the points' coordinates, or on the sphere in metres from the Earth's centre.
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
from tiledinterp.spatial.space import Space

if TYPE_CHECKING:
    from pyproj import CRS

_noted: ContextVar[list[np.ndarray] | None] = ContextVar("reach", default=None)


class Reach:
    """The boxes that have been noted for one tile."""

    def __init__(self) -> None:
        self.boxes: list[np.ndarray] = []

    def box(self, margin: float = 0.0) -> np.ndarray:
        """Return the box around all of them, with a `margin` on each side."""
        lower, upper = np.swapaxes(self.boxes, 0, 1)
        return np.array([lower.min(axis=0) - margin, upper.max(axis=0) + margin])


@contextmanager
def noting_reach() -> Iterator[Reach]:
    """Gather what this thread notes within the block."""
    reach = Reach()
    token = _noted.set(reach.boxes)
    try:
        yield reach
    finally:
        _noted.reset(token)


@contextmanager
def widening_reach(margin: float) -> Iterator[None]:
    """Widen whatever is noted within the block by a `margin`."""
    if not is_noting():
        yield
        return
    with noting_reach() as reach:
        yield
    if reach.boxes:
        note_box(reach.box(margin))


def is_noting() -> bool:
    """Tell whether anyone wants to know the reach, so that it is worth working out."""
    return _noted.get() is not None


def note_box(box: np.ndarray) -> None:
    """Note that the samples in `box` matter."""
    if (noted := _noted.get()) is not None:
        noted.append(box)


def note_balls(space: Space, centres: np.ndarray, radii: np.ndarray | float) -> None:
    """Note that the samples within `radii` (m,) of the positions `centres` (m, width) matter."""
    if is_noting() and len(centres):
        lower, upper = ball_corners(space, centres, radii)
        note_box(np.array([lower.T.min(axis=1), upper.T.max(axis=1)]))


def ball_corners(space: Space, centres: np.ndarray, radii: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper corners (m, width) of the boxes around balls of positions."""
    turn, origin = _from_positions(space)
    middles, halves = turn @ centres.T + origin[:, None], np.linalg.norm(turn, axis=1)[:, None] * radii
    return (middles - halves).T, (middles + halves).T


def note_around(space: Space, axes: Sequence[np.ndarray], distance: float) -> None:
    """Note that the samples within `distance` of a node of the tile matter."""
    if is_noting():
        probes, radius = tile_probes(space, axes, 9 if space.spherical else 2)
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
    return places(coords, crs)[:, None] + np.array([[-half], [half]])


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
    whole = others[:, 0].min(axis=0), others[:, 1].max(axis=0)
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
