"""What the weighted means share: f(x) = Σ wᵢ fᵢ / Σ wᵢ over a neighbourhood."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.barriers.sight.view import Sight
from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import collect_notices
from tiledinterp.errors import InputError, check_count, check_number
from tiledinterp.fitting.surface import PacketSurface, Share, Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.methods.weighted.in_sight import MeanInSight
from tiledinterp.methods.weighted.network import Network
from tiledinterp.methods.weighted.stations import StationMeans
from tiledinterp.methods.weighted.weighted_loop import pair_weights, weighted_means
from tiledinterp.spatial.coverage import may_reach, note_neighbours
from tiledinterp.spatial.index import Index, halving
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.neighbourhood import Neighbourhood, Pairs, iter_pairs
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.pointset import Convert, PointSet, build_index
from tiledinterp.spatial.reach import is_noting
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Anisotropy, Space, check_anisotropy, parse_anisotropy


@dataclass(frozen=True, kw_only=True)
class WeightedMean(Method):
    """The settings of the neighbourhood, which `Shepard` documents."""

    neighbors: int | None = None
    radius: float | None = None
    min_neighbors: int = 1
    sectors: int | None = None
    anisotropy: Anisotropy | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "anisotropy", parse_anisotropy(self.anisotropy))
        check_count("min_neighbors", self.min_neighbors)
        check_number("radius", self.radius, above=0, optional=True)
        check_count("sectors", self.sectors, optional=True)
        if self.neighbors is not None:
            check_count("neighbors", self.neighbors)
            if self.min_neighbors > self.neighbors:
                raise InputError(
                    f"min_neighbors={self.min_neighbors} exceeds neighbors={self.neighbors}, "
                    "which would leave the grid empty. Raise neighbors."
                )
        if (self.sectors or 1) > 1 and (self.neighbors is None or self.neighbors % (self.sectors or 1)):
            raise InputError(
                f"neighbors={self.neighbors} cannot be shared evenly among sectors={self.sectors}. "
                "Make neighbors a multiple of sectors."
            )

    def check(self, extent: Extent, grid: Grid | None) -> None:
        check_anisotropy(self.anisotropy, extent.ndim)
        if (self.sectors or 1) > 1 and extent.ndim != 2:
            raise InputError(f"sectors divide the plane, but these points are {extent.ndim}-D. Leave it out.")

    @property
    def traits(self) -> EngineTraits:
        return EngineTraits(
            fills=self.radius is None,
            takes_covariates=True,
            is_local=self.neighbors is not None or self.radius is not None,
            notes_reach=True,
            reach=self.radius if self.anisotropy is None else None,
            memory_share=0.55,  # it builds one tree, and merges nothing
            heeds_barriers=True,
            shares_work=True,
            closed_form_limit=math.inf,
            leave_one_out=self._leave_one_out,
            fit_together=self._fit_together if (self.sectors or 1) == 1 and (self.neighbors or self.radius) else None,
        )

    def _leave_one_out(self, points: LoadedPoints, coords: np.ndarray) -> np.ndarray:
        return _behind_barriers(replace(self._mean(points), hollow=True)).at(coords).T

    def _fit_together(self, steps: Sequence[PointSet]) -> list[Surface | None]:
        network = Network.of(steps, self.anisotropy)
        if network is None:
            return [None] * len(steps)
        with collect_notices() as notices:
            mean = self._mean(network.points)
        if notices or type(mean) is not Mean or not isinstance(mean.index, Samples):
            return [None] * len(steps)
        whole = StationMeans(
            stations=mean.index,
            columns=sum(map(len, network.columns)),
            neighbourhood=mean.neighbourhood,
            least=self.min_neighbors,
            formula=mean.formula,
        )
        return [Share(whole, columns) if columns else None for columns in network.columns]

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        return _behind_barriers(self._mean(points))

    def _mean(self, points: PointSet) -> Mean:
        """Return the surface as it would be without barriers."""
        raise NotImplementedError

    def _index(self, points: PointSet, convert: Convert = Samples.of) -> Index:
        return build_index(points, Space.of(points.extent, self.anisotropy), convert)


@dataclass(frozen=True, eq=False)
class Mean(PacketSurface):
    """A weighted mean whose weights are a compiled formula of distance.

    `formula` is a NamedTuple that is called with the squared distances to a sample and to the nearest sample.
    Its weights may have any common factor. Scaling them by the nearest sample's keeps them from overflowing.
    """

    method: WeightedMean
    index: Index
    formula: Any
    hollow: bool = False
    """Leave out the samples at the place that is evaluated."""

    @property
    def neighbourhood(self) -> Neighbourhood:
        method = self.method
        return Neighbourhood(method.neighbors, method.radius, method.sectors or 1, hollow=self.hollow)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.index.space

    def may_reach(self, axes: Sequence[np.ndarray]) -> bool:
        return self.method.radius is None or may_reach(self.index, axes, self.method.radius)

    def note_reach(self, axes: Sequence[np.ndarray]) -> None:
        """Note which samples a tile's values can depend on."""
        if is_noting():
            note_neighbours(self.index, axes, self.neighbourhood)

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        self.note_reach(axes)
        return super().fill(axes)

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        def part(packets: slice) -> np.ndarray:
            return self.means(self.index.around(lanes[packets], self.neighbourhood), lanes[packets])

        parts = halving(part, len(lanes))
        return self.finished(parts[0] if len(parts) == 1 else np.concatenate(parts), lanes)

    def means(self, samples: Samples, lanes: np.ndarray) -> np.ndarray:
        """Return the means (packets, j, 16) at `lanes`, from `samples` that include all their neighbours."""
        return weighted_means(samples, lanes, self.neighbourhood, self.method.min_neighbors, self.formula)

    def of_pairs(self, samples: Samples, positions: np.ndarray, batches: Iterable[Pairs]) -> np.ndarray:
        """Return the means (m, j) at `positions` (m, width), from `batches` that list their neighbours."""
        sums = np.zeros((samples.values.shape[1] + 2, len(positions)))
        for pairs in batches:
            weights = self.weights(samples, positions, pairs) * samples.weights[pairs.rows]
            terms = (None, weights, *(weights * samples.values[pairs.rows].T))
            sums += [np.bincount(pairs.queries, term, len(positions)) for term in terms]
        enough = (sums[0] >= self.method.min_neighbors) & (sums[1] > 0)
        return (sums[2:] / np.where(enough, sums[1], np.nan)).T

    def weights(self, samples: Samples, positions: np.ndarray, pairs: Pairs) -> np.ndarray:
        """Return the distance weight of each of the `pairs`."""
        return pair_weights(samples.space, pairs, self.formula)

    def of_one(self, values: np.ndarray) -> np.ndarray:
        """Return what `of_pairs` would if each position had a single neighbour, with these `values`."""
        return values

    def finished(self, means: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """Turn the `means` into the final values (packets, k, 16)."""
        return means


class PairwiseMean(Mean):
    """A weighted mean whose `formula` is NumPy code: (samples, query positions, pairs) → a weight per pair."""

    formula: Callable[[Samples, np.ndarray, Pairs], np.ndarray]

    def means(self, samples: Samples, lanes: np.ndarray) -> np.ndarray:
        batches = iter_pairs(samples.tree, samples.space, lanes, self.neighbourhood)
        return pack(self.of_pairs(samples, flatten(lanes), batches))

    def weights(self, samples: Samples, positions: np.ndarray, pairs: Pairs) -> np.ndarray:
        return self.formula(samples, positions, pairs)


def _behind_barriers(mean: Mean) -> Surface:
    sight = Sight.of(mean.index)
    return mean if sight is None else MeanInSight(mean, sight)
