"""How far the nodes of a tile are from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledinterp.points import Points
from tiledinterp.spatial.neighbourhood import kth_distances
from tiledinterp.spatial.packets import Packets
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree, build_tree


@dataclass(frozen=True, eq=False)
class Coverage:
    """The places of the samples, under the plain metric of their CRS."""

    space: Space
    tree: Tree

    @classmethod
    def of(cls, points: Points) -> Coverage:
        """Index `points`."""
        space = Space.of(points.extent)
        return cls(space, build_tree(space.embed(points.coords))[0])

    def distances(self, axes: Sequence[np.ndarray], limit: float | None = None) -> np.ndarray:
        """(z, y, x): the distance from each node to the nearest sample, or infinity where it exceeds `limit`."""
        packets = Packets.of_axes(self.space, axes)
        chords = packets.unpack(kth_distances(self.tree, self.space, packets.lanes, radius=limit))[0]
        return np.where(np.isfinite(chords), self.space.distance(chords), np.inf)

    def may_reach(self, axes: Sequence[np.ndarray], limit: float) -> bool:
        """False if no node of the tile is within `limit` of a sample. It costs one search, not one per node."""
        centre, radius = self.space.ball(axes)
        lanes = Packets.of_positions(centre[None]).lanes
        return bool(kth_distances(self.tree, self.space, lanes)[0, 0, 0] <= radius + limit + self.space.slack)
