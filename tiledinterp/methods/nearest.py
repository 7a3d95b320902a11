"""Nearest-neighbour interpolation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.jit.lanes import WIDTH
from tiledinterp.methods.base import Surface
from tiledinterp.methods.weighted import Mean, WeightedMean
from tiledinterp.points import Points
from tiledinterp.spatial.neighbourhood import iter_pairs
from tiledinterp.spatial.packets import pack
from tiledinterp.spatial.samples import Samples


@dataclass(frozen=True, kw_only=True)
class Nearest(WeightedMean):
    """The nearest sample's value, never a blend. Ties go to the lowest (x, y, z, value).

    `neighbors` and `sectors` decide what counts toward `min_neighbors`.

    Examples
    --------
    >>> Nearest().fit(Points([0, 2], [5, 7])).predict([0.5, 1, 1.5])
    array([5., 5., 7.])
    """

    def _mean(self, points: Points, samples: Samples) -> Surface:
        return NearestValue(self, samples, None, points.coords[samples.rows])


@dataclass(frozen=True, eq=False)
class NearestValue(Mean):
    """The Voronoi cells of the samples, whose original `coords` break ties."""

    coords: np.ndarray

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        samples, least = self.samples, self.method.min_neighbors
        neighbourhood = self.method._neighbourhood
        if least == 1 or neighbourhood.sectors == 1:
            neighbourhood = replace(neighbourhood, count=least, sectors=1)
        size = len(lanes) * WIDTH
        values, closest = np.full((size, samples.values.shape[1]), np.nan), np.full(size, np.inf)
        for queries, rows, squared in iter_pairs(samples.tree, samples.space, lanes, neighbourhood):
            np.minimum.at(closest, queries, squared)
            keep = np.sqrt(squared) <= np.sqrt(closest[queries]) + samples.space.slack
            keep &= np.bincount(queries, minlength=size)[queries] >= least
            queries, rows = queries[keep], rows[keep]
            values[queries] = samples.values[rows]
            tied = np.bincount(queries, minlength=size)[queries] > 1
            queries, rows = queries[tied], rows[tied]
            for column, sampled in enumerate(samples.values[rows].T):
                order = np.lexsort((sampled, *self.coords[rows].T[::-1], queries))
                winners = order[np.diff(queries[order], prepend=-1) > 0]
                values[queries[winners], column] = sampled[winners]
        return pack(values)
