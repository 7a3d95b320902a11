"""How far the nodes of a tile are from the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiledinterp.grid import Grid
from tiledinterp.spatial.index import Index, halving, nearest_samples
from tiledinterp.spatial.neighbourhood import Neighbourhood, kth_distances
from tiledinterp.spatial.packets import Packets
from tiledinterp.spatial.reach import is_noting, note_around, note_balls, tile_probes
from tiledinterp.spatial.space import Space, lengths

_CELL_REACH = 0.51  # spacings from a node to the edge of its cell, with room for rounding
_PROBES = (33, 17, 9)  # along each axis of a tile, by the number of axes


def node_distances(index: Index, axes: Sequence[np.ndarray], limit: float | None = None) -> np.ndarray:
    """Return the distance (z, y, x) from each node to the nearest sample, or infinity where it exceeds `limit`."""
    space, packets = index.space, Packets.of_axes(index.space, axes)

    def measure(part: slice) -> np.ndarray:
        lanes = packets.lanes[part]
        return kth_distances(index.around(lanes, Neighbourhood(1, limit)).tree, space, lanes, radius=limit)

    chords = packets.unpack(np.concatenate(halving(measure, len(packets.lanes))))[0]
    if is_noting():
        note_around(space, axes, min(chords.max(), limit or np.inf))
    return np.where(np.isfinite(chords), space.distance(chords), np.inf)


def may_reach(index: Index, axes: Sequence[np.ndarray], limit: float) -> bool:
    """Return false only if no node of the tile is within `limit` of a sample. It costs one search, not one per node."""
    note_around(index.space, axes, limit)
    centre, radius = index.space.ball(axes)
    return index.may_hold(centre, radius + limit * (1 + 1e-9) + index.space.slack)


def note_neighbours(index: Index, axes: Sequence[np.ndarray], neighbourhood: Neighbourhood) -> None:
    """Note the reach of a search for the `neighbourhood` of each node, from searches at a few places of the tile."""
    count, radius = neighbourhood.count, neighbourhood.radius or np.inf
    if count is None or count >= len(index) or neighbourhood.sectors > 1:
        return note_around(index.space, axes, radius)
    probes, gap = tile_probes(index.space, axes, _PROBES[len(axes) - 1])
    farthest = lengths(nearest_samples(index, probes, count).positions - probes[:, None]).max(axis=1)
    note_balls(index.space, probes, np.minimum(farthest + gap, radius) + gap)


def cells_ball(space: Space, grid: Grid, axes: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return the centre and the radius of a ball that holds the whole cell of each node of a tile."""
    margins = _CELL_REACH * np.array(grid.spacing)
    edges = [np.array([axis[0] - margin, axis[-1] + margin]) for axis, margin in zip(axes, margins, strict=True)]
    return space.ball(edges)
