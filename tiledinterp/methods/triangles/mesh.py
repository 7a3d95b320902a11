"""A Delaunay triangulation in the plane, to which samples are added by the algorithm of Bowyer and Watson (1981).

The libraries that we could use break ties by the order of insertion, so that tiles would differ on gridded samples.
Each edge of the hull has a ghost triangle outside it, whose third corner is at infinity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tiledinterp.jit.compiler import inline, kernel, routine
from tiledinterp.methods.triangles.predicates import MOST_TERMS, Place, in_circle, turn

GHOST = -1
"""The corner at infinity."""
UNTESTED, WANTED, FINAL = range(3)
"""The states of a triangle. A `FINAL` one belongs to the triangulation of all samples, and not only of those here."""
_ROUNDS = (64, 8)  # every 64th sample goes in first, then every 8th, so that samples along lines meet small triangles
_SAMPLES, _TRIANGLES, _STAMP = range(3)


class Mesh(NamedTuple):
    """Samples and their t triangles. The arrays have room to spare."""

    places: np.ndarray
    """(n, 2)."""
    values: np.ndarray
    """(n, k)."""
    corners: np.ndarray
    """(t, 3): rows of `places`, anticlockwise."""
    across: np.ndarray
    """(t, 3): the triangle that lies opposite each corner."""
    states: np.ndarray
    stamps: np.ndarray
    """(t,): for each triangle, the last search that put it into a `cavity`."""
    counts: np.ndarray
    """The numbers of samples, of triangles and of searches."""
    cavity: np.ndarray
    terms: np.ndarray

    @classmethod
    def of_hull(cls, places: np.ndarray, values: np.ndarray) -> Mesh:
        """Triangulate the anticlockwise corners (n, 2) of a convex polygon, which have these `values` (n, k)."""
        first = np.arange(3) * len(places) // 3
        mesh = cls(
            places=places[first],
            values=values[first],
            corners=np.array([[0, 1, 2], [2, 1, GHOST], [0, 2, GHOST], [1, 0, GHOST]], dtype=np.int32),
            across=np.array([[1, 2, 3], [3, 2, 0], [1, 3, 0], [2, 1, 0]], dtype=np.int32),
            states=np.zeros(4, dtype=np.int8),
            stamps=np.zeros(4, dtype=np.int64),
            counts=np.array([3, 4, 0]),
            cavity=np.empty(4, dtype=np.int32),
            terms=np.empty(MOST_TERMS),
        )
        return mesh.with_samples(places, values)

    def with_samples(self, places: np.ndarray, values: np.ndarray) -> Mesh:
        """Add samples, of which successive ones should be close, unless it has them. This mesh is used up."""
        needed = int(self.counts[_SAMPLES]) + len(places)
        mesh = self if needed <= len(self.places) else self._with_room(needed + needed // 4)
        rows = np.arange(len(places))
        order = np.argsort(sum((rows % step > 0).astype(np.int8) for step in _ROUNDS), kind="stable")
        rim, fan = np.empty((len(mesh.places) + 2, 3), np.int32), np.empty(len(mesh.places) + 1, np.int32)
        _insert_all(mesh, np.ascontiguousarray(places), np.ascontiguousarray(values), order, rim, fan)
        return mesh

    def _with_room(self, samples: int) -> Mesh:
        def longer(name: str, rows: int) -> np.ndarray:
            old = getattr(self, name)
            new = np.zeros((rows, *old.shape[1:]), old.dtype)
            new[: len(old)] = old
            return new

        of_triangles = {name: longer(name, 2 * samples) for name in ("corners", "across", "states", "stamps", "cavity")}
        return self._replace(places=longer("places", samples), values=longer("values", samples), **of_triangles)


@inline
def place_of(mesh: Mesh, row: int) -> Place:
    """Return the place of the sample in `row`."""
    return mesh.places[row, 0], mesh.places[row, 1]


@inline
def edge_of(mesh: Mesh, triangle: int, corner: int) -> tuple[int, int]:
    """Return the start and the end of the edge that lies opposite a `corner`."""
    return mesh.corners[triangle, corner + 1 - 3 * (corner == 2)], mesh.corners[
        triangle, corner - 1 + 3 * (corner == 0)
    ]


@inline
def ghost_corner(mesh: Mesh, triangle: int) -> int:
    """Return which corner of a triangle is at infinity, or −1 if none is."""
    for corner in range(3):
        if mesh.corners[triangle, corner] == GHOST:
            return corner
    return -1


@inline
def is_in_cavity(mesh: Mesh, triangle: int) -> bool:
    """Tell whether the last `find_cavity` has found the `triangle`."""
    return mesh.stamps[triangle] == mesh.counts[_STAMP]


@routine
def locate(mesh: Mesh, place: Place, triangle: int) -> int:
    """Walk from a `triangle` to the one that holds `place`, or to a ghost if that is outside the hull."""
    if ghost_corner(mesh, triangle) >= 0:
        triangle = mesh.across[triangle, ghost_corner(mesh, triangle)]
    before, corner = -1, 0
    while corner < 3:
        start, end = edge_of(mesh, triangle, corner)
        other = mesh.across[triangle, corner]
        corner += 1
        if other != before and turn(place_of(mesh, start), place_of(mesh, end), place, mesh.terms) < 0:
            before, triangle = triangle, other
            corner = 0 if ghost_corner(mesh, triangle) < 0 else 3
    return triangle


@routine
def find_cavity(mesh: Mesh, place: Place, triangle: int) -> int:
    """Fill `mesh.cavity` with the triangles whose circles hold `place`, from the `triangle` there. Count them."""
    mesh.counts[_STAMP] += 1
    mesh.cavity[0], mesh.stamps[triangle] = triangle, mesh.counts[_STAMP]
    count, done = 1, 0
    while done < count:
        for corner in range(3):
            other = mesh.across[mesh.cavity[done], corner]
            if not is_in_cavity(mesh, other) and _encloses(mesh, other, place):
                mesh.cavity[count], mesh.stamps[other] = other, mesh.counts[_STAMP]
                count += 1
        done += 1
    return count


@inline
def _encloses(mesh: Mesh, triangle: int, place: Place) -> bool:
    """Tell whether a triangle's circle holds `place`. That of a ghost is the half-plane beyond its edge."""
    corner = ghost_corner(mesh, triangle)
    if corner < 0:
        a, b, c = mesh.corners[triangle, 0], mesh.corners[triangle, 1], mesh.corners[triangle, 2]
        return in_circle(place_of(mesh, a), place_of(mesh, b), place_of(mesh, c), place, mesh.terms)
    first, second = edge_of(mesh, triangle, corner)
    start, end = place_of(mesh, first), place_of(mesh, second)
    side = turn(start, end, place, mesh.terms)
    return side > 0 or (side == 0 and (start < place) == (place < end))


@inline
def _has_corner_at(mesh: Mesh, triangle: int, place: Place) -> bool:
    for corner in range(3):
        row = mesh.corners[triangle, corner]
        if row != GHOST and place_of(mesh, row) == place:
            return True
    return False


@kernel
def _insert_all(
    mesh: Mesh, places: np.ndarray, values: np.ndarray, order: np.ndarray, rim: np.ndarray, fan: np.ndarray
) -> None:
    triangle = 0
    for given in order:
        place = places[given, 0], places[given, 1]
        triangle = locate(mesh, place, triangle)
        if _has_corner_at(mesh, triangle, place):
            continue
        row = mesh.counts[_SAMPLES]
        mesh.counts[_SAMPLES] += 1
        mesh.places[row, 0], mesh.places[row, 1] = place
        for column in range(values.shape[1]):
            mesh.values[row, column] = values[given, column]
        _fill_cavity(mesh, find_cavity(mesh, place, triangle), row, rim, fan)


@inline
def _fill_cavity(mesh: Mesh, count: int, row: int, rim: np.ndarray, fan: np.ndarray) -> None:
    """Replace the `count` triangles of the cavity by a fan from the sample in `row` to the edges of its rim."""
    edges = 0
    for triangle in mesh.cavity[:count]:
        for corner in range(3):
            if not is_in_cavity(mesh, mesh.across[triangle, corner]):
                rim[edges, 0], rim[edges, 1] = edge_of(mesh, triangle, corner)
                rim[edges, 2] = mesh.across[triangle, corner]
                edges += 1
    for extra in range(count, edges):  # always two
        mesh.cavity[extra] = mesh.counts[_TRIANGLES]
        mesh.counts[_TRIANGLES] += 1
    for edge in range(edges):
        new, start, end, outside = mesh.cavity[edge], rim[edge, 0], rim[edge, 1], rim[edge, 2]
        mesh.corners[new, 0], mesh.corners[new, 1], mesh.corners[new, 2] = start, end, row
        mesh.across[new, 2], mesh.states[new], fan[start - GHOST] = outside, UNTESTED, new
        for corner in range(3):
            if mesh.corners[outside, corner] != start and mesh.corners[outside, corner] != end:
                mesh.across[outside, corner] = new
    for edge in range(edges):
        new, following = mesh.cavity[edge], fan[rim[edge, 1] - GHOST]
        mesh.across[new, 0], mesh.across[following, 1] = following, new
