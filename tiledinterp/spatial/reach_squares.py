"""Which parts of the region a tile's samples lie in, as one bit for each square of a coarse lattice.

A large patch takes single samples from far around, so the box of its reach is mostly empty. The bits tell more closely.
"""

from __future__ import annotations

import numpy as np

from tiledinterp.grid import Grid, node_coords
from tiledinterp.spatial.reach import places

_SQUARES = 48  # along each of two axes
BYTES = _SQUARES**2 // 8


def marked_squares(boxes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the packed bits (BYTES,) of the squares that `boxes` (n, 2, width) touch. The outer squares never end."""
    nodes = places(node_coords([np.linspace(low, high, 5) for low, high in np.reshape(grid.region, (-1, 2))]), grid.crs)
    corner, sides = nodes.min(axis=0), np.ptp(nodes, axis=0)
    axes = np.argsort(-sides.round(6), kind="stable")[[0, min(1, len(sides) - 1)]]
    shares = (boxes[:, :, axes] - corner[axes]) / np.where(sides[axes] > 0, sides[axes], 1)
    (left, bottom), (right, top) = np.clip(shares * _SQUARES, 0, _SQUARES - 1).astype(np.int64).transpose(1, 2, 0)
    # Each box adds 1 at its first corner and takes it back beyond the others, so that running sums fill it in.
    steps = np.zeros((_SQUARES + 1, _SQUARES + 1), dtype=np.int64)
    for rows, columns, sign in (
        (left, bottom, 1),
        (right + 1, bottom, -1),
        (left, top + 1, -1),
        (right + 1, top + 1, 1),
    ):
        np.add.at(steps, (rows, columns), sign)
    return np.packbits(steps.cumsum(axis=0).cumsum(axis=1)[:-1, :-1] > 0)
