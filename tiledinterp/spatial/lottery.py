"""A random share of the samples of an index, which is the same on either data path and in any units."""

from __future__ import annotations

from functools import partial

import numpy as np

from tiledinterp.spatial.equal_rows import mixed_bits
from tiledinterp.spatial.index import Index, window
from tiledinterp.spatial.samples import Rows, Samples
from tiledinterp.spatial.tree import nearest_to

_CELL = 1e-3  # spacings: far above the rounding of a position, and far below a gap
_OFFSET = 0.318  # of such a cell, so that no lattice of samples lies on their edges
_SPARE = 4  # times the number wanted; more are drawn only where whole clusters share a cell


def draw(index: Index, count: int, spacing: float, centre: np.ndarray, origin: np.ndarray | float = 0.0) -> Rows:
    """About `count` samples, in no set order. If the lot falls on none or on far too many, those near `centre`.

    It falls by the samples' steps from the `origin`.
    """
    most = _SPARE * count
    drawn = Rows.joined(index.scanned(partial(_draw_from, count / len(index), spacing, origin, centre, most)))
    if not len(drawn.weights):
        return window(index, centre, most).pick(slice(None))
    return _nearest(drawn, index, centre, most)


def _draw_from(
    chance: float, spacing: float, origin: np.ndarray | float, centre: np.ndarray, most: int, piece: Rows, index: Index
) -> Rows:
    cells = np.floor((piece.positions - origin) / (_CELL * spacing) + _OFFSET).astype(np.int64)
    tickets = mixed_bits(cells.T.astype(np.float64)) / 2**64
    return _nearest(piece.pick(np.flatnonzero(tickets < chance)), index, centre, most)


def _nearest(rows: Rows, index: Index, centre: np.ndarray, most: int) -> Rows:
    if len(rows.weights) <= most:
        return rows
    samples = Samples.at(index.space, *rows)
    return samples.pick(nearest_to(samples.tree, centre, most))
