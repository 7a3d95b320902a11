"""A partition of unity: what overlapping patches say of each position, blended."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tiledinterp.resources import in_parallel, pieces
from tiledinterp.spatial.index import Index, halving
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.patches import Layout, Level, covering_patches, patch_members
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.tree import Tree, build_tree

_BATCH = 2048  # patches: their members fit the cache and one read from storage


class Batch(NamedTuple):
    """Some patches of one size."""

    level: Level
    samples: Samples
    members: np.ndarray
    """(m, n): the rows of each patch's samples, nearest first, padded with −1."""


Add = Callable[[Tree, np.ndarray], None]
"""Adds the weights of some patches, and then their weighted values, to sums (m, 1 + k) at the queries of a tree."""


def blended(
    index: Index, layout: Layout, lanes: np.ndarray, columns: int, fit: Callable[[Batch], Add], batch: int = _BATCH
) -> np.ndarray:
    """Values (packets, `columns`, 16) at positions (packets, width, 16), from a `fit` of each patch that covers one."""
    queries, order = build_tree(flatten(lanes))
    sums, lock = np.zeros((len(order), 1 + columns)), threading.Lock()

    def add_some(level: Level) -> None:
        add = fit(Batch(level, *patch_members(index, level, layout)))
        with lock:
            add(queries, sums)

    def add_all(level: Level) -> None:
        halving(lambda part: add_some(_some_of(level, part)), len(level.centres))

    levels = covering_patches(index, layout, queries)
    in_parallel(add_all, [_some_of(level, part) for level in levels for part in pieces(len(level.centres), batch)])
    values = np.empty((len(order), columns))
    values[order] = sums[:, 1:] / sums[:, :1]
    return pack(values)


def _some_of(level: Level, part: slice) -> Level:
    return level._replace(centres=level.centres[part])
