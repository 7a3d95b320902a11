"""Merging coincident and nearly coincident samples, which would make an interpolation system singular."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np

from tiledinterp.errors import collect_notices, counted, notify
from tiledinterp.extent import Extent
from tiledinterp.points import Points
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.neighbourhood import Neighbourhood, kth_at, nearest_rows, neighbour_pairs
from tiledinterp.spatial.pointset import PointSet, build_index
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space

CONTEXT = 17
"""The neighbour whose distance stands for the local spacing."""


def distinct_index(points: PointSet, space: Space) -> Index:
    """Index `points`, replacing each cluster of twins by its weighted mean. Their weights add up."""
    exact = exact_index(points, space)
    merged = exact.refined(partial(_without_twins, twin_distance(points._survey.extent)))
    counts = {"duplicate": len(points) - len(exact), "near duplicate": len(exact) - len(merged)}
    if found := [counted(count, kind) for kind, count in counts.items() if count]:
        notify(f"Merged {' and '.join(found)}: samples at one place were replaced by their weighted mean.")
    return merged


def exact_index(points: PointSet, space: Space) -> Index:
    """Index `points`, merging only the rows that coincide exactly."""
    return build_index(points, space, _without_duplicates)


def distinct_samples(points: PointSet, space: Space) -> Samples:
    """`distinct_index`, in memory."""
    return cast(Samples, distinct_index(points._loaded(), space))


def place_labels(points: Points) -> np.ndarray:
    """(n,): the same number for rows that a solver would merge, whatever the order of the rows."""
    with collect_notices():
        places = distinct_samples(points._replace(values={"": np.zeros(len(points))}), Space.of(points._survey.extent))
    return nearest_rows(places.tree, places.space.embed(points.coords), 1)[:, 0]


def twin_distance(extent: Extent) -> float:
    """The distance beyond which samples are never twins. Along a line, chance alone brings them much closer."""
    return extent.spacing(metres=True) * (1e-6 if extent.ndim == 1 else 1e-4)


def _without_duplicates(points: Points, space: Space) -> Samples:
    samples = Samples.of(points, space)  # a tree holds equal positions side by side
    fresh = np.logical_or.reduce([axis[1:] != axis[:-1] for axis in samples.positions.T])
    return merge_labels(samples, np.concatenate([[0], np.cumsum(fresh)]))


def _without_twins(limit: float, piece: Samples, index: Index) -> Samples:
    """A cluster that straddles two pieces belongs to the one that holds its lowest row."""
    local = index.around(piece.positions, Neighbourhood(2 * CONTEXT))
    merged = merge_labels(local, near_labels(local, limit))
    if local is piece:
        return merged
    return merged.take(np.flatnonzero((merged.rows >= piece.rows.min()) & (merged.rows <= piece.rows.max())))


def near_labels(samples: Samples, limit: float) -> np.ndarray:
    """Label samples alike if they are within `limit`, and a thousand times closer than their other neighbours."""
    tree, space, count = samples.tree, samples.space, len(samples)
    limit = max(limit, space.slack)
    suspects = np.flatnonzero(np.isfinite(kth_at(tree, space, tree.positions, 2, limit, ordered=True)))
    if not len(suspects):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph

    pairs = neighbour_pairs(tree, space, tree.positions[suspects], Neighbourhood(CONTEXT))
    distances, spacing = np.sqrt(pairs.squared), np.zeros(len(suspects))
    np.maximum.at(spacing, pairs.queries, distances)
    twins = distances <= np.clip(1e-3 * spacing, space.slack, limit)[pairs.queries]
    links = coo_array((np.ones(twins.sum()), (suspects[pairs.queries[twins]], pairs.rows[twins])), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def merge_labels(samples: Samples, labels: np.ndarray) -> Samples:
    """One sample for each of `labels`, which count from 0. It keeps the lowest of its members' `rows`."""
    count = int(labels.max()) + 1
    if count == len(samples):
        return samples
    weights = np.bincount(labels, samples.weights)
    first, rows = np.full(count, len(labels)), np.full(count, samples.rows.max())
    np.minimum.at(first, labels, np.arange(len(labels)))
    np.minimum.at(rows, labels, samples.rows)

    def mean(array: np.ndarray) -> np.ndarray:
        excess = (array - array[first[labels]]).T * samples.weights  # so that what is not merged keeps every bit
        return array[first] + np.column_stack([np.bincount(labels, column) / weights for column in excess])

    return Samples.at(samples.space, mean(samples.positions), mean(samples.values), weights, rows)
