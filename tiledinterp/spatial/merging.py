"""Merging coincident and nearly coincident samples, which would make an interpolation system singular."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import notify
from tiledinterp.core.resources import in_parallel, pieces
from tiledinterp.errors import counted
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.neighbourhood import Neighbourhood, kth_at, nearest_rows, neighbour_pairs
from tiledinterp.spatial.pointset import PointSet, build_index, remembered
from tiledinterp.spatial.samples import Amendment, Rows, Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree, bound_nodes

CONTEXT = 17
"""The rank of the neighbour whose distance measures the local spacing."""
TWIN_REACH = 2000
"""The distance, in multiples of the `twin_distance`, beyond which no sample decides whether two others are merged."""

MEAN, MEDIAN, LOWEST, HIGHEST = range(4)
"""The columns of `place_statistics`."""
_SEARCHED_TOGETHER = 2**17  # samples
_MILD = 8  # the largest anisotropy ratio at which buckets that were cut without the stretch are still compact


def distinct_index(points: PointSet, space: Space, *, report: bool = False, within: float | None = None) -> Index:
    """Index `points`, replacing samples that (nearly) coincide by their weighted mean. Their weights add up.

    With `report`, a notice counts the merged samples. The final fit asks for it, but trials and searches do not.
    Near duplicates lie `within` a distance of each other, which by default is the `twin_distance`.
    """
    limit = twin_distance(points.survey.extent) if within is None else within
    merged, places = remembered(points, ("distinct", space.key, limit), lambda: _merged(points, space, limit))
    counts = {"duplicate": len(points) - places, "near duplicate": places - len(merged)}
    if report and (found := [counted(count, kind) for kind, count in counts.items() if count]):
        text = f"Merged {' and '.join(found)}: samples at one place were replaced by their weighted mean."
        notify("duplicates", text, affected=len(points) - len(merged))
    return merged


def place_statistics(points: PointSet, space: Space) -> Index:
    """Index one column by exact position, with the `MEAN`, `MEDIAN`, `LOWEST` and `HIGHEST` of the rows at each."""
    return _places(points, space, [MEAN, MEDIAN, LOWEST, HIGHEST])


def distinct_samples(points: PointSet, space: Space, *, report: bool = False) -> Samples:
    """Return the `distinct_index` of `points`, loaded into memory."""
    return cast(Samples, distinct_index(points.loaded(), space, report=report))


def place_labels(points: LoadedPoints) -> np.ndarray:
    """Return labels (n,) that are equal for rows that a solver would merge, whatever the order of the rows."""
    places = distinct_samples(points.changed(values={"": np.zeros(len(points))}), Space.of(points.survey.extent))
    return nearest_rows(places.tree, places.space.embed(points.coords), 1)[:, 0]


def twin_distance(extent: Extent) -> float:
    """Return the largest distance between near duplicates. It is smaller in 1-D, where chance brings samples closer."""
    return float(f"{extent.spacing(metres=True) * (1e-6 if extent.ndim == 1 else 1e-4):.6g}")  # a spec records it


def _places(points: PointSet, space: Space, columns: list[int]) -> Index:
    """Index `points` with exact duplicates merged. On storage, all `columns` and any mild stretch share the files."""
    indexed = space
    if not points.in_memory and space.stretch is not None and np.linalg.cond(space.stretch) <= _MILD:
        indexed = replace(space, stretch=None)
    index = remembered(points, ("places", indexed.key), lambda: build_index(points, indexed, _one_per_place))
    return index.viewed(space, columns)


def _one_per_place(points: LoadedPoints, space: Space) -> Samples:
    """Average the rows at each place. If any place repeats, a single column gains the other `place_statistics`."""
    samples = Samples.of(points, space)  # a tree holds equal positions side by side, in the order of their values
    is_new = np.append(True, np.logical_or.reduce([axis[1:] != axis[:-1] for axis in samples.positions.T]))
    if is_new.all():
        return samples
    first = np.flatnonzero(is_new)
    last = np.append(first[1:], len(samples)) - 1
    repeated = np.flatnonzero(last > first)
    _, lowest_rows, merged = _cluster_means(samples, np.cumsum(is_new) - 1)

    (positions, values, weights), rows = samples.pick(first), samples.rows[first]
    values[repeated], weights[repeated], rows[repeated] = merged.values, merged.weights, lowest_rows
    if values.shape[1] == 1:
        values = np.repeat(values, HIGHEST + 1, axis=1)
        values[repeated, MEDIAN:] = _order_statistics(samples.values[:, 0], first[repeated], last[repeated])
    nodes = samples.tree.nodes.copy()
    nodes[:, :2] = np.searchsorted(first, nodes[:, :2])
    if np.all(nodes[:, 0] < nodes[:, 1]):  # the tree still serves, unless a node held nothing but repeats
        return Samples(space, Tree(positions, nodes, bound_nodes(positions, nodes)), values, weights, rows)
    return Samples.at(space, positions, values, weights, rows)


def _order_statistics(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the median, lowest and highest (m, 3) of each sorted run of `values` from `first` to `last`."""
    medians = (values[(first + last) // 2] + values[(first + last + 1) // 2]) / 2
    return np.column_stack([medians, values[first], values[last]])


def _merged(points: PointSet, space: Space, within: float) -> tuple[Index, int]:
    """Return the index with near duplicates merged, and the number of distinct places before that merge."""
    exact = _places(points, space, list(range(len(points.names))))
    limit = max(within, space.slack)
    return exact.amended(partial(_twins, limit), reach=limit), len(exact)


def _twins(limit: float, piece: Samples, is_own: np.ndarray, index: Index) -> Amendment | None:
    """Merge the near duplicates in one piece. A cluster across two pieces belongs to the piece with its lowest row."""
    suspects = np.flatnonzero(is_own & _have_close_neighbours(piece, limit))
    if not len(suspects):
        return None
    local = index.around(piece.positions[suspects], Neighbourhood(2 * CONTEXT))
    own_rows = piece.rows[suspects]
    if local is not piece:
        suspects = np.flatnonzero(_have_close_neighbours(local, limit))
    twins, rows, merged = _cluster_means(local, _twin_labels(local, suspects, limit))
    removed, is_ours = np.intersect1d(local.rows[twins], own_rows), np.isin(rows, own_rows)
    return Amendment(removed=removed, added=merged.pick(is_ours), rows=rows[is_ours]) if len(removed) else None


def _have_close_neighbours(samples: Samples, limit: float) -> np.ndarray:
    def of_some(part: slice) -> np.ndarray:
        return np.isfinite(kth_at(samples.tree, samples.space, samples.positions[part], 2, limit, ordered=True))

    return np.concatenate(in_parallel(of_some, pieces(len(samples), _SEARCHED_TOGETHER)))


def _twin_labels(samples: Samples, suspects: np.ndarray, limit: float) -> np.ndarray:
    """Label samples alike if they are within `limit`, and a thousand times closer than their other neighbours."""
    tree, space, count = samples.tree, samples.space, len(samples)
    pairs = neighbour_pairs(tree, space, tree.positions[suspects], Neighbourhood(CONTEXT))
    distances, spacing = np.sqrt(pairs.squared), np.zeros(len(suspects))
    np.maximum.at(spacing, pairs.queries, distances)
    twins = distances <= np.clip(1e-3 * spacing, space.slack, limit)[pairs.queries]
    twins &= suspects[pairs.queries] != pairs.rows
    if not twins.any():
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph  # slow to import

    links = coo_array((np.ones(twins.sum()), (suspects[pairs.queries[twins]], pairs.rows[twins])), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def merge_labels(samples: Samples, labels: np.ndarray) -> Samples:
    """Merge the samples that share one of `labels`, which count from 0. Each mean keeps the lowest of its `rows`."""
    shared, rows, merged = _cluster_means(samples, labels)
    return samples.with_amendment(Amendment(removed=samples.rows[shared], added=merged, rows=rows))


def _cluster_means(samples: Samples, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, Rows]:
    """Return the samples that share their label, and each such label's lowest row and weighted mean."""
    shared = np.flatnonzero(np.bincount(labels)[labels] > 1)
    _, first, labels = np.unique(labels[shared], return_index=True, return_inverse=True)
    positions, values, weights = samples.pick(shared)
    totals = np.bincount(labels, weights)
    rows = samples.rows[shared][first]
    np.minimum.at(rows, labels, samples.rows[shared])

    def mean(array: np.ndarray) -> np.ndarray:
        excess = (array - array[first[labels]]).T * weights  # so that equal numbers keep every bit
        return array[first] + np.column_stack([np.bincount(labels, column) / totals for column in excess])

    return shared, rows, Rows(mean(positions), mean(values), totals)
