"""Query positions in packets of sixteen close neighbours, the unit of work of every compiled loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tiledinterp.jit.compiler import kernel
from tiledinterp.jit.lanes import WIDTH
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import morton_order

_BLOCKS = {1: (16,), 2: (4, 4), 3: (2, 2, 4)}


@dataclass(frozen=True)
class Packets:
    """Positions laid out for `Lanes`. Spare lanes repeat a real query."""

    lanes: np.ndarray
    """(packets, width, 16)."""
    unpack: Callable[[np.ndarray], np.ndarray]
    """A function that turns results (packets, k, 16) back into (k, m) for points, or (k, z, y, x) for a tile."""

    @classmethod
    def of_positions(cls, positions: np.ndarray, ordered: bool = False) -> Packets:
        """Pack scattered `positions` (m, width), m ≥ 1. They are `ordered` if successive ones are close already."""
        count = len(positions)
        order = np.arange(count) if ordered else morton_order(np.ascontiguousarray(positions))[0]
        padded = order.take(np.arange(count + -count % WIDTH), mode="clip")

        def unpack(results: np.ndarray) -> np.ndarray:
            rows = results.transpose(1, 0, 2).reshape(results.shape[1], -1)
            if ordered:
                return rows[:, :count]
            places = np.empty_like(order)
            places[order] = np.arange(count)
            return rows.take(places, axis=1)

        return cls(pack(positions.take(padded, axis=0)), unpack)

    @classmethod
    def of_axes(cls, space: Space, axes: Sequence[np.ndarray]) -> Packets:
        """Pack the nodes of a tile with `axes` (x, y, z) in small blocks."""
        ndim, block = len(axes), _BLOCKS[len(axes)]
        shape = tuple(len(axis) for axis in axes[::-1])
        counts = [-(-nodes // edge) for nodes, edge in zip(shape, block, strict=True)]
        spread = []
        for dim, (axis, within) in enumerate(zip(axes[::-1], np.indices(block).reshape(ndim, -1), strict=True)):
            index = np.minimum(np.arange(counts[dim])[:, None] * block[dim] + within, len(axis) - 1)
            spread.append(axis[index].reshape([counts[dim] if d == dim else 1 for d in range(ndim)] + [WIDTH]))
        lanes = np.empty((*counts, space.width, WIDTH))
        for component, values in enumerate(space.embed_axes(spread[::-1])):
            lanes[..., component, :] = values

        def unpack(results: np.ndarray) -> np.ndarray:
            rows = np.ascontiguousarray(results).view(f"V{results.itemsize * block[-1]}")  # which are moved whole
            blocks = rows.reshape(*counts, -1, *block[:-1], 1)
            woven = blocks.transpose(ndim, *(d + side for d in range(ndim) for side in (0, ndim + 1)))
            sizes = (count * edge for count, edge in zip(counts, block, strict=True))
            whole = np.ascontiguousarray(woven).view(results.dtype).reshape(-1, *sizes)
            return whole[(slice(None), *map(slice, shape))]

        return cls(lanes.reshape(-1, space.width, WIDTH), unpack)


def pack(rows: np.ndarray) -> np.ndarray:
    """Turn (16 p, k) into (p, k, 16)."""
    return np.ascontiguousarray(rows.reshape(-1, WIDTH, rows.shape[1]).transpose(0, 2, 1))


def flatten(lanes: np.ndarray) -> np.ndarray:
    """Turn (p, k, 16) into (16 p, k)."""
    return np.ascontiguousarray(lanes.transpose(0, 2, 1).reshape(-1, lanes.shape[1]))


def packet_balls(lanes: np.ndarray, together: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (m, width) and radii (m,) of balls that each enclose `together` successive packets."""
    boxes = np.empty((-(-len(lanes) // together), 2, lanes.shape[1]))
    boxes[:, 0], boxes[:, 1] = np.inf, -np.inf
    _bound(lanes, together, boxes)
    return boxes.mean(axis=1), np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1) / 2


@kernel
def _bound(lanes: np.ndarray, together: int, boxes: np.ndarray) -> None:
    for packet in range(len(lanes)):
        for axis in range(lanes.shape[1]):
            low, high = boxes[packet // together, 0, axis], boxes[packet // together, 1, axis]
            for lane in range(WIDTH):
                low, high = min(low, lanes[packet, axis, lane]), max(high, lanes[packet, axis, lane])
            boxes[packet // together, 0, axis], boxes[packet // together, 1, axis] = low, high


def aligned_rows(count: int) -> np.ndarray:
    """Return scratch space (count, 16) that starts on a cache line."""
    raw = np.empty(count * WIDTH + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + count * WIDTH].reshape(count, WIDTH)
