"""A partition of unity: the weighted mean of the fits of all patches that cover a position."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiledinterp.barriers.sight import cutting
from tiledinterp.barriers.sight.view import Sight
from tiledinterp.core.resources import in_parallel, pieces
from tiledinterp.methods.patches.local_fits import flattened
from tiledinterp.spatial.index import Index, TooMany, halving
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.patch_members import Members, patch_members
from tiledinterp.spatial.patches import Level, PatchLayout, covering_patches, holding_queries
from tiledinterp.spatial.reach import widening_reach
from tiledinterp.spatial.samples import Focus, Rows
from tiledinterp.spatial.tree import Tree, build_tree

_BATCH = 2048  # patches: their members fit the cache and one read from storage


class Batch(NamedTuple):
    """Some patches of one size."""

    level: Level
    samples: Rows
    members: np.ndarray
    """(m, n): the rows of each patch's samples, nearest first, padded with −1."""


Add = Callable[[Tree, np.ndarray], None]
"""A function that adds some patches' weights and weighted values to the sums (m, 1 + k) at a tree of queries."""


class _Fitting(NamedTuple):
    columns: int
    fit: Callable[[Batch], Add]
    batch: int


@dataclass(frozen=True, eq=False)
class Patchwork:
    """The patches over some samples."""

    index: Index
    layout: PatchLayout
    sight: Sight | None
    """The searches past barriers, or None if there are none."""
    margin: float
    """How far from a sample the rows can lie that were merged into it."""

    @classmethod
    def of(cls, index: Index, layout: PatchLayout, margin: float) -> Patchwork:
        return cls(index, layout, Sight.of(index), margin)

    def blend(self, lanes: np.ndarray, columns: int, fit: Callable[[Batch], Add], batch: int = _BATCH) -> np.ndarray:
        """Fit the patches over positions (packets, width, 16), and return their blend (packets, `columns`, 16)."""
        positions = flatten(lanes)
        values = np.full((len(positions), columns), np.nan)
        live = np.arange(len(positions))
        if self.sight is not None:
            live = np.flatnonzero(self.sight.open_lanes(lanes))
            positions = positions[live]
        if len(live):
            with widening_reach(self.margin):
                sums = self._sums_at(positions, _Fitting(columns, fit, batch))
            values[live] = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
        return pack(values)

    def _sums_at(self, positions: np.ndarray, fitting: _Fitting) -> np.ndarray:
        """Return the sums (m, 1 + k) at `positions`. If their samples do not fit in memory, do each half in turn."""
        queries, order = build_tree(positions)
        try:
            focus = self.index.focus(queries)
        except TooMany:
            halves = np.split(queries.positions, [queries.nodes[1, 1]])
            ordered = np.concatenate([self._sums_at(half, fitting) for half in halves])
        else:
            ordered = self._sums(queries, focus, fitting)
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return ordered.take(rows, axis=0)

    def _sums(self, queries: Tree, focus: Focus | None, fitting: _Fitting) -> np.ndarray:
        sums, lock = np.zeros((len(queries.positions), 1 + fitting.columns)), threading.Lock()

        def add_some(level: Level) -> None:
            found = patch_members(self.index, level, self.layout, focus)
            for add in [fitting.fit(batch) for members in found for batch in self._batches(members, queries)]:
                with lock:
                    add(queries, sums)

        def add_all(level: Level) -> None:
            halving(lambda part: add_some(level.pick(part)), len(level.centres))

        levels = self._levels(queries, focus)
        parts = [level.pick(part) for level in levels for part in pieces(len(level.centres), fitting.batch)]
        in_parallel(add_all, parts)
        return sums

    def _levels(self, queries: Tree, focus: Focus | None) -> Iterator[Level]:
        for level in covering_patches(self.index, self.layout, queries, focus):
            if self.sight is None:
                yield holding_queries(level, queries)
            else:
                yield from cutting.refined(self.sight, level, self.layout, queries)

    def _batches(self, found: Members, queries: Tree) -> Iterator[Batch]:
        level, samples, members = found
        rows = samples.pick(slice(None))
        if self.sight is None:
            yield Batch(level, rows, members)
            return
        affected = cutting.are_affected(self.sight, level, samples, members)
        if not affected.all():
            yield Batch(level.pick(~affected), rows, members[~affected])
        if not affected.any():
            return
        if faces := cutting.cut(self.sight, level.pick(affected), samples, members[affected], queries):
            yield Batch(faces.level, *flattened(faces.around))
