"""Samples on storage, in small spatial buckets of which only the boxes and counts are in memory.

No halo is guessed. A box that holds k samples bounds the distance to the k-th neighbour by its farthest
corner, and the buckets within that bound are read. Where they are too many, as around a wide gap, they are
read a batch at a time, keeping only the samples that are someone's neighbours so far.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tiledinterp.spatial import bucket_loop
from tiledinterp.spatial.bucket_loop import BoxTree
from tiledinterp.spatial.index import TooMany, halving
from tiledinterp.spatial.neighbourhood import Neighbourhood, sector_queries
from tiledinterp.spatial.packets import Packets
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.walk import Search

_BUCKET_SIZE = 2048
_FEW_PACKETS = 64
_recent = threading.local()  # the last buckets that this thread read: a tile asks for the same ones many times


def cut_buckets(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table (n, columns) to store, and the sizes (b,) and boxes (b, 2, width) of its buckets in order."""
    nodes = samples.tree.nodes
    sizes = nodes[:, 1] - nodes[:, 0]
    children = nodes[sizes > _BUCKET_SIZE, 2]
    chosen = np.concatenate([[0], children, children + 1])
    chosen = chosen[sizes[chosen] <= _BUCKET_SIZE]
    chosen = chosen[np.argsort(nodes[chosen, 0])]
    return (
        np.column_stack([samples.positions, samples.weights, samples.values]),
        sizes[chosen],
        samples.tree.boxes[chosen],
    )


@dataclass(frozen=True, eq=False)
class Buckets:
    """The searches of an `Index` on storage. The `rows` of the samples that it returns count through all buckets."""

    space: Space
    name: str
    """Unique to this content."""
    starts: np.ndarray
    """(b + 1,): the first row of each bucket."""
    boxes: np.ndarray
    read: Callable[[int, int], np.ndarray]
    """A run of rows of the table."""
    capacity: int
    """How many samples one thread may hold."""

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree.of(self.boxes, np.diff(self.starts))

    def values_within(self, centre: np.ndarray, radius: float) -> Iterator[np.ndarray]:
        gaps = np.linalg.norm(np.clip(centre, self.boxes[:, 0], self.boxes[:, 1]) - centre, axis=1)
        for bucket in np.flatnonzero(gaps <= radius):
            yield self.read(int(self.starts[bucket]), int(self.starts[bucket + 1]))[:, self.space.width + 1 :]

    def may_hold(self, centre: np.ndarray, radius: float) -> bool:
        return bool(bucket_loop.count_bounds(self._tree, centre[None], radius, 0)[1, 0])

    def crowded(self, centres: np.ndarray, radius: float, count: int) -> np.ndarray:
        least, most = bucket_loop.count_bounds(self._tree, centres, radius, count)
        crowded, unsure = least > count, np.flatnonzero((least <= count) & (most > count))
        neighbourhood = Neighbourhood(count + 1, float(self.space.distance(np.array(radius * (1 + 1e-9)))))

        def settle(part: slice) -> None:
            queries = centres[unsure[part]]
            crowded[unsure[part]] = self.around(queries, neighbourhood).crowded(queries, radius, count)

        if len(unsure):
            halving(settle, len(unsure))
        return crowded

    def around(self, queries: np.ndarray, neighbourhood: Neighbourhood) -> Samples:
        lanes = queries if queries.ndim == 3 else Packets.of_positions(queries).lanes
        search = neighbourhood.search(self.space, len(self))
        ranks = self._candidates(lanes, search._replace(sectors=1))
        needed = np.flatnonzero(np.isfinite(ranks))
        fits = self._size(needed) <= self.capacity
        if not fits and (len(lanes) > _FEW_PACKETS or not search.rank):
            raise TooMany
        if fits and search.sectors == 1:
            return self._cached(needed if len(needed) else np.zeros(1, dtype=np.int64))
        return self._stream(lanes, neighbourhood, ranks)

    def load(self, buckets: np.ndarray, also: Samples | None = None) -> Samples:
        """Read the ascending `buckets`, and index them together with `also`."""
        runs = np.split(buckets, np.flatnonzero(np.diff(buckets) > 1) + 1)
        spans = [(int(self.starts[run[0]]), int(self.starts[run[-1] + 1])) for run in runs]
        tables, rows = [self.read(*span) for span in spans], [np.arange(*span) for span in spans]
        if also is not None:
            tables.append(np.column_stack([also.positions, also.weights, also.values]))
            rows.append(also.rows)
        width = self.space.width
        positions, values, weights = (
            np.concatenate([table[:, part] for table in tables])
            for part in (slice(width), slice(width + 1, None), width)
        )
        return Samples.at(self.space, positions, values, weights, np.concatenate(rows))

    def _candidates(self, lanes: np.ndarray, search: Search) -> np.ndarray:
        """See `bucket_loop.within`. Many packets are judged by one lane each, with a margin for the others."""
        margins: Any = 0.0
        if len(lanes) > _FEW_PACKETS:
            middles = lanes[:, :, 5]
            spread = np.sqrt(np.einsum("pwl,pwl->pl", *[lanes - middles[..., None]] * 2).max(axis=1))
            lanes, margins = (Packets.of_positions(rows, ordered=True).lanes for rows in (middles, spread[:, None]))
        reach = np.minimum(np.sqrt(bucket_loop.distance_bounds(self._tree, lanes, search)) + margins, search.reach**0.5)
        return bucket_loop.within(self._tree, lanes[:, None], (reach + margins) ** 2 * (1 + 1e-12), search)

    def _size(self, buckets: np.ndarray) -> int:
        return int((self.starts[buckets + 1] - self.starts[buckets]).sum())

    def _cached(self, needed: np.ndarray) -> Samples:
        if getattr(_recent, "name", None) != self.name or not np.isin(needed, _recent.buckets).all():
            _recent.name = _recent.samples = None  # free them first
            _recent.samples, _recent.buckets, _recent.name = self.load(needed), needed, self.name
        return _recent.samples

    def _stream(self, lanes: np.ndarray, neighbourhood: Neighbourhood, ranks: np.ndarray) -> Samples:
        """Read the nearest buckets first. The samples seen so far bound the search in each sector."""
        search, seen, kept = neighbourhood.search(self.space, len(self)), np.zeros(len(ranks), dtype=bool), None
        queries, sizes = sector_queries(self.space, lanes, search.sectors), np.diff(self.starts)
        while (waiting := np.flatnonzero(np.isfinite(ranks) & ~seen)).size:
            waiting = waiting[np.argsort(ranks[waiting])]
            batch = np.sort(waiting[: 1 + np.searchsorted(np.cumsum(sizes[waiting]), self.capacity // 2)])
            seen[batch] = True
            loaded = self.load(batch, kept)
            members, limits = bucket_loop.mark_neighbours(loaded.tree, queries, search)
            members[0] = True  # so that the set is never empty
            kept = Samples.at(
                self.space, *(a[members] for a in (loaded.positions, loaded.values, loaded.weights, loaded.rows))
            )
            if len(kept) > self.capacity:
                raise TooMany
            ranks = bucket_loop.within(self._tree, queries, limits, search)
        return kept or self._cached(np.zeros(1, dtype=np.int64))
