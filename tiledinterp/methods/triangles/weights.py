"""The compiled loop that interpolates on a `Mesh`, with barycentric weights or with Sibson's."""

from __future__ import annotations

import math

import numpy as np

from tiledinterp.jit.compiler import inline, kernel, routine
from tiledinterp.methods.triangles.mesh import (
    FINAL,
    WANTED,
    Mesh,
    edge_of,
    find_cavity,
    ghost_corner,
    is_in_cavity,
    locate,
    place_of,
)
from tiledinterp.methods.triangles.predicates import Place


@kernel
def fill_some(
    mesh: Mesh,
    places: np.ndarray,
    nudged: np.ndarray,
    natural: bool,
    slack: float,
    pending: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill the rows of `out` (m, k) that are `pending`, where all the triangles that they rest on are `FINAL`.

    The other rows move to the front of `pending`, and their number is returned. Their triangles become `WANTED`.
    Triangles are sought at the `nudged` places (m, 2), which lie a little farther inside the hull than `places`.
    """
    triangle = left = 0
    for query in pending:
        place, inside = (places[query, 0], places[query, 1]), (nudged[query, 0], nudged[query, 1])
        triangle = locate(mesh, inside, triangle)
        if ghost_corner(mesh, triangle) >= 0:
            continue
        has_cell = natural and not _is_at_a_corner(mesh, triangle, place, inside, slack)
        count = find_cavity(mesh, inside, triangle) if has_cell else 0
        is_ready = _is_final(mesh, triangle)
        for own in mesh.cavity[:count]:
            has_cell &= ghost_corner(mesh, own) < 0  # on the hull, Sibson's weights are those of the line
            for corner in range(3):  # a sample beyond the rim could enlarge the cavity
                is_ready &= _is_final(mesh, mesh.across[own, corner])
        if not is_ready:
            pending[left] = query
            left += 1
        elif not (has_cell and _sibson(mesh, count, inside, out[query])):
            _barycentric(mesh, triangle, place, out[query])
    return left


@inline
def _is_final(mesh: Mesh, triangle: int) -> bool:
    """Tell whether a triangle is final or a ghost, and mark it as wanted if not."""
    if mesh.states[triangle] == FINAL or ghost_corner(mesh, triangle) >= 0:
        return True
    mesh.states[triangle] = WANTED
    return False


@inline
def _step(mesh: Mesh, row: int, origin: Place) -> Place:
    return mesh.places[row, 0] - origin[0], mesh.places[row, 1] - origin[1]


@inline
def _cross(a: Place, b: Place) -> float:
    return a[0] * b[1] - a[1] * b[0]


@inline
def _is_at_a_corner(mesh: Mesh, triangle: int, place: Place, nudged: Place, slack: float) -> bool:
    for row in mesh.corners[triangle]:
        x, y = _step(mesh, row, place)
        if max(abs(x), abs(y)) <= slack or place_of(mesh, row) == nudged:
            return True
    return False


@inline
def _barycentric(mesh: Mesh, triangle: int, place: Place, out: np.ndarray) -> None:
    a, b, c = mesh.corners[triangle, 0], mesh.corners[triangle, 1], mesh.corners[triangle, 2]
    to_a, to_b, to_c = _step(mesh, a, place), _step(mesh, b, place), _step(mesh, c, place)
    of_a, of_b, of_c = _cross(to_b, to_c), _cross(to_c, to_a), _cross(to_a, to_b)
    area, values = of_a + of_b + of_c, mesh.values
    for column in range(len(out)):
        out[column] = of_a / area * values[a, column] + of_b / area * values[b, column]
        out[column] += of_c / area * values[c, column]


@inline
def _centre(a: Place, b: Place) -> Place:
    """Return the centre of the circle through a, b and the origin."""
    at_a, at_b, scale = a[0] ** 2 + a[1] ** 2, b[0] ** 2 + b[1] ** 2, 0.5 / _cross(a, b)
    return (at_a * b[1] - at_b * a[1]) * scale, (at_b * a[0] - at_a * b[0]) * scale


@inline
def _circumcentre(mesh: Mesh, triangle: int, origin: Place) -> Place:
    first = place_of(mesh, mesh.corners[triangle, 0])
    x, y = _centre(_step(mesh, mesh.corners[triangle, 1], first), _step(mesh, mesh.corners[triangle, 2], first))
    return x + (first[0] - origin[0]), y + (first[1] - origin[1])


@routine
def _sibson(mesh: Mesh, count: int, place: Place, out: np.ndarray) -> bool:
    """Weigh each corner of the cavity by the area that the Voronoi cell of `place` takes from its own.

    Each edge of the cavity's triangles crosses one side of such an area, so the shoelace formula can be summed edge by
    edge. Return false if the place is so close to the hull that its cell has no finite area.
    """
    total = 0.0
    for column in range(len(out)):
        out[column] = 0.0
    for triangle in mesh.cavity[:count]:
        centre = _circumcentre(mesh, triangle, place)
        for corner in range(3):
            other, (start, end) = mesh.across[triangle, corner], edge_of(mesh, triangle, corner)
            if not is_in_cavity(mesh, other):
                a, b = _step(mesh, start, place), _step(mesh, end, place)
                vertex = _centre(a, b)
                of_start = _cross(vertex, (centre[0] - a[0] / 2, centre[1] - a[1] / 2))
                of_end = _cross((centre[0] - b[0] / 2, centre[1] - b[1] / 2), vertex)
            elif other > triangle:
                of_start = _cross(_circumcentre(mesh, other, place), centre)
                of_end = -of_start
            else:
                continue
            total += of_start + of_end
            for column in range(len(out)):
                out[column] += of_start * mesh.values[start, column] + of_end * mesh.values[end, column]
    for column in range(len(out)):
        out[column] /= total
    return math.isfinite(total) and total != 0
