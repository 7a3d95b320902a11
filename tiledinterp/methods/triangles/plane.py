"""The plane in which samples are triangulated. A sphere is projected stereographically.

That projection maps circles to circles, so it keeps the Delaunay triangulation.
"""

from __future__ import annotations

import numpy as np

from tiledinterp.core.crs import EARTH_RADIUS
from tiledinterp.spatial.space import Space, lengths

_DIAMETER = 2 * EARTH_RADIUS
_AT_THE_ANTIPODE = 1e-12  # of the diameter, in height; that is within 13 m


def flattened(space: Space, positions: np.ndarray) -> np.ndarray:
    """Return the places (n, d) in the plane of `positions` (n, width). A third coordinate stays as it is."""
    if not space.spherical:
        return positions
    scale = 1 / np.maximum(1 + positions[:, 2:3] / _DIAMETER, _AT_THE_ANTIPODE)
    return np.hstack([positions[:, :2] * scale, positions[:, 3:]])


def has_a_place(space: Space, positions: np.ndarray) -> np.ndarray | slice:
    """Select the `positions` (n, width) that can be `flattened`, which is all but the antipode of the centre."""
    return 1 + positions[:, 2] / _DIAMETER > _AT_THE_ANTIPODE if space.spherical else slice(None)


def circumscribed(space: Space, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (m, width) and the straight radii (m,) of the circles of `triangles` (m, 3, 2)."""
    # Seen from the corner opposite the longest edge, even a needle's centre is found without cancellation.
    widest = lengths(np.roll(triangles, 1, axis=1) - np.roll(triangles, -1, axis=1)).argmax(axis=1)
    rows = 3 * np.arange(len(triangles))[:, None] + (widest[:, None] + np.arange(3)) % 3
    triangles = triangles.reshape(-1, 2).take(rows, axis=0)
    (ax, ay), (bx, by) = ((triangles[:, corner] - triangles[:, 0]).T for corner in (1, 2))
    at_a, at_b = ax * ax + ay * ay, bx * bx + by * by
    scale = 0.5 / np.maximum(ax * by - ay * bx, np.finfo(float).eps * np.sqrt(at_a * at_b))
    offsets = np.column_stack([(at_a * by - at_b * ay) * scale, (at_b * ax - at_a * bx) * scale])
    centres, radii = triangles[:, 0] + offsets, lengths(offsets)
    if not space.spherical:
        return centres, radii
    # The diameter that points to the origin is a diameter on the sphere too.
    near, far = 2 * np.arctan((lengths(centres) + np.outer([-1, 1], radii)) / _DIAMETER)
    angle, bearing = (near + far) / 2, np.arctan2(centres[:, 1], centres[:, 0])
    ring = EARTH_RADIUS * np.sin(angle)
    on_sphere = np.column_stack([ring * np.cos(bearing), ring * np.sin(bearing), -_DIAMETER * np.sin(angle / 2) ** 2])
    return on_sphere, _DIAMETER * np.sin((far - near) / 4)
