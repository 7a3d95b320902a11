"""Interpolating on the triangulation of all samples, of which each tile builds only the part that it needs.

A tile starts with the corners of the convex hull and the samples nearest to its nodes. A triangle is final if its
circle holds no other sample, which one search at the circle's centre tells. Samples that are found there are added,
until all triangles that the nodes rest on are final. No halo is guessed, so a gap of any width is spanned.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from tiledinterp.core.resources import pieces
from tiledinterp.errors import InputError, counted
from tiledinterp.fitting.surface import PacketSurface
from tiledinterp.methods.triangles.mesh import FINAL, WANTED, Mesh
from tiledinterp.methods.triangles.plane import circumscribed, flattened, has_a_place
from tiledinterp.methods.triangles.weights import fill_some
from tiledinterp.spatial.index import Index, halving
from tiledinterp.spatial.merging import distinct_index
from tiledinterp.spatial.neighbourhood import Neighbourhood, nearest_rows, neighbour_pairs
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.space import Space, lengths

_PACKETS = 2**12  # of nodes that share a mesh
_SEEDS = 8  # samples around each node
_FEWEST_SOUGHT, _MOST_SOUGHT = 4, 32  # samples in a circle. The number grows with the rounds, to cross wide gaps.
_ON_THE_CIRCLE = 1e-9  # of its radius. A sample that is added in vain does no harm.
_NUDGE = 4  # roundings of a coordinate


@dataclass(frozen=True, eq=False, kw_only=True)
class TiledTriangles(PacketSurface):
    """The interpolant of samples in 2-D, with Sibson's weights if it is `natural` and else with barycentric ones."""

    index: Index
    hull: Rows
    """The corners of the convex hull, anticlockwise."""
    natural: bool

    @classmethod
    def of(cls, points: PointSet, *, natural: bool) -> TiledTriangles:
        index = distinct_index(points, Space.of(points.extent), report=True)
        hull = _hull_corners(Rows.joined(index.scanned(_hull_corners)), index)
        if len(hull.positions) < 3:
            raise cannot_triangulate(len(index), points)
        return cls(index=index, hull=hull, natural=natural)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.index.space

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        def some(packets: slice) -> np.ndarray:
            return pack(self._values(lanes[packets]))

        batches = pieces(len(lanes), _PACKETS)
        return np.concatenate([one for part in batches for one in halving(some, part.stop - part.start, part.start)])

    def _values(self, lanes: np.ndarray) -> np.ndarray:
        """Return the values (m, k) at the flattened `lanes`."""
        positions, local = flatten(lanes), self.index.around(lanes, Neighbourhood(_SEEDS))
        mesh = Mesh.of_hull(flattened(self.space, self.hull.positions), self.hull.values)
        mesh = self._added(mesh, local, nearest_rows(local.tree, positions, _SEEDS, ordered=True))

        places = flattened(self.space, positions)
        values = np.full((len(places), mesh.values.shape[1]), np.nan)
        fill = partial(fill_some, places=places, nudged=self._nudged(places), natural=self.natural, out=values)
        pending, sought = np.arange(len(places))[has_a_place(self.space, positions)], _FEWEST_SOUGHT
        while len(pending := pending[: fill(mesh, slack=self.space.slack, pending=pending)]):
            mesh, sought = self._tested(mesh, sought), min(2 * sought, _MOST_SOUGHT)
        return values

    def _tested(self, mesh: Mesh, sought: int) -> Mesh:
        """Add the samples within or on the circles of the `WANTED` triangles. Those that survive are `FINAL`."""
        wanted = np.flatnonzero(mesh.states == WANTED)
        mesh.states[wanted] = FINAL
        centres, radii = circumscribed(self.space, mesh.places.take(mesh.corners.take(wanted, axis=0), axis=0))
        limits = (radii * (1 + _ON_THE_CIRCLE) + _NUDGE * self.space.slack) ** 2

        def add_intruders(part: slice) -> None:
            nonlocal mesh
            local = self.index.around(centres[part], Neighbourhood(sought))
            circles, rows, squared = neighbour_pairs(local.tree, self.space, centres[part], Neighbourhood(sought))
            is_within = squared <= limits[part][circles]
            has_more_than_its_corners = np.bincount(circles, is_within) > 3
            mesh = self._added(mesh, local, rows[is_within & has_more_than_its_corners[circles]])

        halving(add_intruders, len(wanted))
        return mesh

    def _added(self, mesh: Mesh, samples: Samples, rows: np.ndarray) -> Mesh:
        is_chosen = np.zeros(len(samples), dtype=bool)
        is_chosen[rows] = True
        chosen = samples.pick(np.flatnonzero(is_chosen))
        positions, values, _ = chosen.pick(has_a_place(self.space, chosen.positions))
        return mesh.with_samples(flattened(self.space, positions), values)

    def _nudged(self, places: np.ndarray) -> np.ndarray:
        """Move `places` inward by a little more than rounding could have moved a node off the hull.

        This also takes them out of the slivers that rounding makes of a straight row of samples along the hull.
        """
        corners = flattened(self.space, self.hull.positions)
        middle = corners.mean(axis=0)
        (x, y), edges = (corners - middle).T, np.roll(corners, -1, axis=0) - corners
        nearest_edge = np.min((x * edges[:, 1] - y * edges[:, 0]) / lengths(edges))
        return places + (middle - places) * min(_NUDGE * self.space.slack / nearest_edge, 1e-6)


def cannot_triangulate(count: int, points: PointSet) -> InputError:
    """Return the error for `points` whose `count` distinct places enclose nothing."""
    return InputError(
        f"The {counted(count, 'point')} of {', '.join(points.names)} cannot be triangulated: they are too few, "
        "collinear or coplanar. Use a method such as shepard or rbf."
    )


def _hull_corners(samples: Rows, index: Index) -> Rows:
    """Return the corners of the samples' hull, anticlockwise, or the two ends if they lie on a line."""
    samples = samples.pick(has_a_place(index.space, samples.positions))
    if not len(places := flattened(index.space, samples.positions)):
        return samples
    x, y = places.T
    # The extremes along the diagonals enclose a box that holds most samples, and no corner.
    (low_left, high_right), (high_left, low_right) = ((along.argmin(), along.argmax()) for along in (x + y, x - y))
    is_outside = (x <= max(x[low_left], x[high_left])) | (x >= min(x[low_right], x[high_right]))
    is_outside |= (y <= max(y[low_left], y[low_right])) | (y >= min(y[high_left], y[high_right]))
    rows = np.flatnonzero(is_outside)
    try:
        return samples.pick(rows[ConvexHull(places[rows]).vertices])
    except QhullError:
        along = places[rows, np.ptp(places[rows], axis=0).argmax()]
        return samples.pick(rows[[along.argmin(), along.argmax()]])
