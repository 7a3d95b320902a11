"""The compiled loop of the weighted means."""

from __future__ import annotations

from typing import Any

import numpy as np

from tiledinterp.jit.compiler import apply, inline, kernel
from tiledinterp.jit.functions import asin
from tiledinterp.jit.lanes import WIDTH, Lanes, load, minimum, splat, sqrt, store, where
from tiledinterp.spatial.neighbourhood import Neighbourhood, Pairs, sector_queries
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree
from tiledinterp.spatial.walk import FAR, Scratch, Search, sector_distance, walk


def weighted_means(
    samples: Samples, lanes: np.ndarray, neighbourhood: Neighbourhood, least: int, formula: Any
) -> np.ndarray:
    """Return the means (packets, k, 16) at `lanes`, or NaN where there are fewer than `least` neighbours."""
    search = neighbourhood.search(samples.space, len(samples))
    queries = sector_queries(samples.space, lanes, search.sectors)
    means = np.empty((len(lanes), samples.values.shape[1], WIDTH))
    scratch = Scratch.for_search(samples.tree, search)
    data = samples.tree, samples.values, samples.weights
    _means(*data, queries, search, scratch, formula, samples.space.curvature, int(least), means)
    return means


def pair_weights(space: Space, pairs: Pairs, formula: Any) -> np.ndarray:
    """Return the weight that `weighted_means` would give each of the `pairs`."""
    nearest = np.full(pairs.queries.max(initial=0) + 1, np.inf)
    np.minimum.at(nearest, pairs.queries, pairs.squared)
    squared = np.ones((2, -(-len(pairs.rows) // WIDTH) * WIDTH))
    squared[:, : len(pairs.rows)] = pairs.squared, nearest[pairs.queries]
    _weigh(squared, formula, space.slack, space.curvature)
    return squared[0, : len(pairs.rows)]


@kernel
def _weigh(squared: np.ndarray, formula: Any, slack: float, curvature: float) -> None:
    """Replace the first row of `squared` by weights. The second row is the squared distance to the nearest sample."""
    for start in range(0, squared.shape[1], WIDTH):
        own = measured(load(squared, (0, start)), slack, curvature)
        store(squared, (0, start), apply(formula, own, measured(load(squared, (1, start)), slack, curvature)))


@inline
def measured(squared: Lanes, slack: float, curvature: float) -> Lanes:
    """Turn squared chords into squared distances. Any within rounding of 0 becomes 0."""
    squared = where(squared > slack * slack, squared, 0.0)
    if curvature == 0.0:
        return squared
    arc = asin(minimum(sqrt(squared) * (curvature / 2), 1.0)) * (2 / curvature)
    return arc * arc


@kernel
def _means(
    tree: Tree,
    values: np.ndarray,
    weights: np.ndarray,
    queries: np.ndarray,
    search: Search,
    scratch: Scratch,
    formula: Any,
    curvature: float,
    least: int,
    means: np.ndarray,
) -> None:
    positions, found, columns = tree.positions, scratch.found, values.shape[1]
    unlimited = search.rank == 0 and search.reach == FAR
    for packet in range(len(queries)):
        weight_sum = value_sum = members = nearest = splat(0.0)
        for column in range(1, columns):
            store(means, (packet, column), splat(0.0))
        for sector in range(search.sectors):
            query = queries[packet, sector]
            if sector == 0 and (search.sectors > 1 or unlimited):
                walk(tree, query, Search(1, search.reach, search.slack, 1, search.hollow), sector, scratch)
                nearest = measured(load(scratch.best, 0), search.slack, curvature)
            count, limit = (len(positions), splat(FAR)) if unlimited else walk(tree, query, search, sector, scratch)
            if search.sectors == 1 and not unlimited:
                nearest = load(scratch.best, 0)
                for index in range(0 if search.rank else count):
                    nearest = minimum(nearest, sector_distance(positions, found[index], query, search, sector))
                nearest = measured(nearest, search.slack, curvature)
            for index in range(count):
                row = index if unlimited else found[index]
                squared = sector_distance(positions, row, query, search, sector)
                inside = squared <= limit
                weight = apply(formula, measured(minimum(squared, limit), search.slack, curvature), nearest)
                weight = where(inside, weight * weights[row], 0.0)
                members += where(inside, 1.0, 0.0)
                weight_sum += weight
                value_sum += weight * values[row, 0]
                for column in range(1, columns):
                    store(means, (packet, column), load(means, (packet, column)) + weight * values[row, column])
        store(means, (packet, 0), value_sum)
        divisor = where((members >= least) & (weight_sum > 0.0), weight_sum, np.nan)
        for column in range(columns):
            store(means, (packet, column), load(means, (packet, column)) / divisor)
