"""A partition of unity: what overlapping patches say of each position, blended."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledinterp.methods.local_fits import flattened
from tiledinterp.resources import in_parallel, pieces
from tiledinterp.spatial.index import Index, halving
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.patches import Layout, Level, covering_patches, holding_queries, patch_members
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.sight import cutting
from tiledinterp.spatial.sight.view import Sight
from tiledinterp.spatial.tree import Tree, build_tree

_BATCH = 2048  # patches: their members fit the cache and one read from storage


class Batch(NamedTuple):
    """Some patches of one size."""

    level: Level
    samples: Rows
    members: np.ndarray
    """(m, n): the rows of each patch's samples, nearest first, padded with −1."""


Add = Callable[[Tree, np.ndarray], None]
"""Adds the weights of some patches, and then their weighted values, to sums (m, 1 + k) at the queries of a tree."""


@dataclass(frozen=True, eq=False)
class Patchwork:
    """The patches over some samples."""

    index: Index
    layout: Layout
    sight: Sight | None
    """If there are barriers."""

    @classmethod
    def of(cls, index: Index, layout: Layout) -> Patchwork:
        return cls(index, layout, Sight.of(index))

    def blend(self, lanes: np.ndarray, columns: int, fit: Callable[[Batch], Add], batch: int = _BATCH) -> np.ndarray:
        """Values (packets, `columns`, 16) at positions (packets, width, 16), from a `fit` of the patches over them."""
        positions = flatten(lanes)
        values = np.full((len(positions), columns), np.nan)
        live = np.arange(len(positions))
        if self.sight is not None:
            live = np.flatnonzero(self.sight.open_lanes(lanes))
            positions = positions[live]
        if len(live):
            queries, order = build_tree(positions)
            sums = self._sums(queries, columns, fit, batch)
            values[live[order]] = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
        return pack(values)

    def _sums(self, queries: Tree, columns: int, fit: Callable[[Batch], Add], size: int) -> np.ndarray:
        sums, lock = np.zeros((len(queries.positions), 1 + columns)), threading.Lock()

        def add_some(level: Level) -> None:
            for add in [fit(batch) for batch in self._batches(level, queries)]:
                with lock:
                    add(queries, sums)

        def add_all(level: Level) -> None:
            halving(lambda part: add_some(_some_of(level, part)), len(level.centres))

        levels = self._levels(queries)
        in_parallel(add_all, [_some_of(level, part) for level in levels for part in pieces(len(level.centres), size)])
        return sums

    def _levels(self, queries: Tree) -> Iterator[Level]:
        for level in covering_patches(self.index, self.layout, queries):
            if self.sight is None:
                yield holding_queries(level, queries)
            else:
                yield from cutting.refined(self.sight, level, self.layout, queries)

    def _batches(self, level: Level, queries: Tree) -> Iterator[Batch]:
        samples, members = patch_members(self.index, level, self.layout)
        rows = samples.pick(slice(None))
        if self.sight is None:
            yield Batch(level, rows, members)
            return
        affected = cutting.are_affected(self.sight, level, samples, members)
        if not affected.all():
            yield Batch(_some_of(level, ~affected), rows, members[~affected])
        if not affected.any():
            return
        if faces := cutting.cut(self.sight, _some_of(level, affected), samples, members[affected], queries):
            yield Batch(faces.level, *flattened(faces.around))


def _some_of(level: Level, part: slice | np.ndarray) -> Level:
    return level._replace(centres=level.centres[part])
