"""Weighted means of many time steps, at stations that come and go.

The nearest stations of each node are found and sorted once. Sixteen steps then go down that list together, one in each
lane, and each takes the stations that it has until it has enough. So a missing station is replaced by the next one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.fitting.surface import PacketSurface
from tiledinterp.jit.compiler import apply, inline, kernel
from tiledinterp.jit.lanes import WIDTH, load, minimum, some, splat, sqrt, store, where
from tiledinterp.methods.weighted.weighted_loop import measured
from tiledinterp.spatial.coverage import may_reach
from tiledinterp.spatial.neighbourhood import Neighbourhood
from tiledinterp.spatial.packets import aligned_rows
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree
from tiledinterp.spatial.walk import FAR, Scratch, Search, squared_distance, walk

_TINY = 1e-100  # a sum of weights below which some may have underflowed
_SPARE = 2.5  # standard deviations of the number of stations that a step has among a node's nearest


class _Rule(NamedTuple):
    wanted: float
    """The number of neighbours, or infinity."""
    least: float
    curvature: float


class _Lists(NamedTuple):
    """Scratch space (n, 16) for the n candidates of a packet, with a lane for each node."""

    squared: np.ndarray
    """The squared straight distance."""
    tied: np.ndarray
    """The largest squared distance that ties with that, as in the walk."""
    along: np.ndarray
    """The squared distance along the sphere."""
    weights: np.ndarray
    """The weight of that distance, relative to the weight of the nearest station of all."""
    last: np.ndarray
    """Two rows: the walk's limit for each node, and some results on their way out."""
    order: np.ndarray
    """(16, n): the candidates of each node, nearest first."""

    @classmethod
    def of(cls, count: int) -> _Lists:
        squared, tied, along, weights = (aligned_rows(count) for _ in range(4))
        return cls(squared, tied, along, weights, aligned_rows(2), np.empty((WIDTH, count | 1), dtype=np.uint32))


@dataclass(frozen=True, eq=False, kw_only=True)
class StationMeans(PacketSurface):
    """The means of k columns, each of which has only some of the stations."""

    stations: Samples
    """Their values are the k columns and then the k weights, with 0 where one is missing. Both are padded to lanes."""
    columns: int
    neighbourhood: Neighbourhood
    least: int
    formula: Any

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.stations.space

    def may_reach(self, axes: Any) -> bool:
        return self.neighbourhood.radius is None or may_reach(self.stations, axes, self.neighbourhood.radius)

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        stations, count = self.stations, self.neighbourhood.count
        means, pending = np.empty((len(lanes), self.columns, WIDTH)), np.arange(len(lanes))
        rule = _Rule(float(count or math.inf), float(self.least), self.space.curvature)
        lists = _Lists.of(len(stations))
        present = np.count_nonzero(np.hsplit(stations.values, 2)[1], axis=0).min() / len(stations)
        sought = count and math.ceil((count + _SPARE * math.sqrt(count * (1 - present)) + 2) / present)
        while len(pending):
            search = Neighbourhood(sought, self.neighbourhood.radius).search(self.space, len(stations))
            data, scratch = (stations.tree, stations.values), Scratch.for_search(stations.tree, search)
            pending = pending[: _means(*data, lanes, search, scratch, lists, self.formula, rule, pending, means)]
            sought = sought and 2 * sought
        return means


@kernel
def _means(
    tree: Tree,
    table: np.ndarray,
    lanes: np.ndarray,
    search: Search,
    scratch: Scratch,
    lists: _Lists,
    formula: Any,
    rule: _Rule,
    pending: np.ndarray,
    means: np.ndarray,
) -> int:
    """Fill the `pending` packets. Move those that need a wider search to the front, and return their number."""
    left, found = 0, scratch.found
    for packet in pending:
        candidates, limit = walk(tree, lanes[packet], search, 0, scratch)
        store(lists.last, 0, limit)
        count, nearest = 0, splat(FAR)
        for index in range(candidates):
            squared = squared_distance(tree.positions, found[index], lanes[packet])
            store(lists.squared, count, squared)
            store(lists.along, count, measured(squared, search.slack, rule.curvature))
            store(lists.tied, count, (sqrt(squared) + search.slack) * (sqrt(squared) + search.slack) * (1 + 1e-15))
            found[count] = found[index]
            nearest = minimum(nearest, load(lists.along, count))
            count += some(squared <= limit)
        for index in range(count):
            store(lists.weights, index, apply(formula, load(lists.along, index), nearest))
        _sort(lists, count, rule)
        is_done = True
        for node in range(WIDTH):
            for first in range(0, means.shape[1], WIDTH):
                is_done &= _mean_of_node(table, first, found, count, node, search, lists, formula, rule)
                for column in range(first, min(first + WIDTH, means.shape[1])):
                    means[packet, column, node] = lists.last[1, column - first]
        pending[left] = packet
        left += not is_done
    return left


@inline
def _sort(lists: _Lists, count: int, rule: _Rule) -> None:
    """Fill `lists.order` by counting the nearer candidates, which needs no branch. A radius alone needs no order."""
    for index in range(count):
        own, rank = load(lists.squared, index), splat(0.0 if rule.wanted < math.inf else index)
        if rule.wanted < math.inf:
            later = splat(0.0)
            for other in range(index):
                rank += where(load(lists.squared, other) <= own, 1.0, 0.0)
            for other in range(index + 1, count):
                later += where(load(lists.squared, other) < own, 1.0, 0.0)
            rank += later
        store(lists.last, 1, rank)
        for node in range(WIDTH):
            lists.order[node, np.uint32(lists.last[1, node])] = index


@inline
def _mean_of_node(
    table: np.ndarray,
    first: int,
    found: np.ndarray,
    count: int,
    node: int,
    search: Search,
    lists: _Lists,
    formula: Any,
    rule: _Rule,
) -> bool:
    """Put the means of sixteen columns from `first` into `lists.last`. Tell whether the candidates were enough."""
    searched, of_weights = lists.last[0, node], table.shape[1] // 2 + first
    weight_sum = value_sum = members = splat(0.0)
    limit = splat(search.reach)
    for index in lists.order[node, :count]:
        squared, own = lists.squared[index, node], load(table, (found[index], of_weights))
        if rule.wanted < math.inf and (squared > searched or not some(limit >= squared)):
            break
        inside = (own > 0.0) & (limit >= squared)
        members += where(inside, 1.0, 0.0)
        limit = where(members >= rule.wanted, minimum(limit, lists.tied[index, node]), limit)
        weight = where(inside, own * lists.weights[index, node], 0.0)
        weight_sum += weight
        value_sum += weight * load(table, (found[index], first))

    if some((weight_sum < _TINY) & (members > 0.0)):  # a step lacks a station on the node, which outweighs all others
        weight_sum = value_sum = splat(0.0)
        nearest = splat(FAR)
        for index in lists.order[node, :count]:
            along, own = splat(lists.along[index, node]), load(table, (found[index], of_weights))
            inside = (own > 0.0) & (limit >= lists.squared[index, node])
            nearest = where(inside, minimum(nearest, along), nearest)
            weight = where(inside, own * apply(formula, along, minimum(nearest, along)), 0.0)
            weight_sum += weight
            value_sum += weight * load(table, (found[index], first))
    store(lists.last, 1, value_sum / where((members >= rule.least) & (weight_sum > 0.0), weight_sum, np.nan))
    return not some(limit > searched)
