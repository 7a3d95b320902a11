"""The compiled loop of the Gaussian smoother on a planar 2-D tile.

There exp(−d²/2τ²) is a factor in x times a factor in y. So each sample is spread onto the nodes around it, at
the cost of one exponential per row and per column, and not one per node.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiledinterp.jit.compiler import inline, kernel
from tiledinterp.jit.functions import exp
from tiledinterp.jit.lanes import WIDTH, load, store, where
from tiledinterp.spatial.packets import aligned_rows
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.tree import rows_in_ball


def gaussian_tile(samples: Samples, axes: Sequence[np.ndarray], scale: float, reach: float) -> np.ndarray:
    """Means (k, y, x) with w = exp(−`scale` d²/2) for d² ≤ `reach`."""
    x, y = samples.space.embed_axes(axes)
    centre, radius = samples.space.ball(axes)
    rows = rows_in_ball(samples.tree, centre, radius + 1.001 * reach**0.5)
    terms = np.column_stack([samples.weights[rows], samples.values[rows] * samples.weights[rows, None]])
    blocks = len(x) // WIDTH + 3
    sums = aligned_rows(terms.shape[1] * len(y) * blocks).reshape(terms.shape[1], len(y), -1)
    sums[:] = 0
    wide, tall = (np.concatenate([axis, np.full(2 * WIDTH, 1e150)]) for axis in (x, y))
    _spread(samples.positions, rows, terms, wide, tall, scale, reach, np.empty((2, len(tall))), sums)
    with np.errstate(invalid="ignore"):
        return sums[1:, :, : len(x)] / sums[0, :, : len(x)]


@inline
def _first_at_least(axis: np.ndarray, value: float, guess: int) -> int:
    while guess > 0 and axis[guess - 1] >= value:
        guess -= 1
    while axis[guess] < value:
        guess += 1
    return guess


@kernel
def _spread(
    positions: np.ndarray,
    rows: np.ndarray,
    terms: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    scale: float,
    reach: float,
    by_row: np.ndarray,
    sums: np.ndarray,
) -> None:
    radius = np.sqrt(reach) * (1 + 1e-9)
    west = east = south = north = 0  # samples come in tree order, so each window is near the last
    for sample in range(len(rows)):
        at_x, at_y = positions[rows[sample], 0], positions[rows[sample], 1]
        west, east = _first_at_least(x, at_x - radius, west), _first_at_least(x, at_x + radius, east)
        south, north = _first_at_least(y, at_y - radius, south), _first_at_least(y, at_y + radius, north)
        for row in range(south, north, WIDTH):
            step = load(y, row) - at_y
            store(by_row, (0, row - south), reach - step * step)
            store(by_row, (1, row - south), exp(step * step * (-scale / 2)))
        for column in range(west // 8 * 8, east, WIDTH):
            step = load(x, column) - at_x
            squared = step * step
            across = exp(squared * (-scale / 2))
            for layer in range(terms.shape[1]):
                term = across * terms[sample, layer]
                for offset in range(north - south):
                    node = layer, south + offset, column
                    held = load(sums, node)
                    store(sums, node, where(squared <= by_row[0, offset], held + term * by_row[1, offset], held))
