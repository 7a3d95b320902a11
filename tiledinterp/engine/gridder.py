"""The one value that every tile depends on: the fitted model, with what is applied to its output."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from tiledinterp.cluster.threads import use_threads
from tiledinterp.engine.plan import Plan
from tiledinterp.errors import collect_notices, counted
from tiledinterp.methods.base import Model
from tiledinterp.partition.scanned import ScannedPoints
from tiledinterp.partition.spill import Scratch
from tiledinterp.points import Points
from tiledinterp.resources import limits, require_memory
from tiledinterp.spatial.coverage import may_reach, node_distances
from tiledinterp.spatial.decimation import decimate
from tiledinterp.spatial.index import Index, build_index
from tiledinterp.spatial.space import Space
from tiledinterp.steps.layers import Layer, error_layer, sample_layers
from tiledinterp.steps.masks import Hull, Mask

Fit = Callable[[Any], Model]
"""Makes the model for some points."""


@dataclass(frozen=True, eq=False)
class Staged:
    """The points as the method will get them."""

    points: Points | ScannedPoints
    coverage: tuple[tuple[list[int], Index], ...]
    """With `max_distance`: where each set of columns has data, under the plain metric."""
    layers: tuple[Layer, ...]
    mask: Mask | None
    notices: tuple[str, ...]

    @classmethod
    def of(cls, plan: Plan, scratch: Scratch | None = None) -> Staged:
        """With a `scratch` the points stay on storage, and the work is done in steps by its runner."""
        points, statistic = plan.points, plan.options.decimate
        if isinstance(points, ScannedPoints):
            points = replace(points, scratch=scratch) if scratch else points.load()
        groups = [] if plan.options.max_distance is None else points.complete_groups()
        coverage = tuple((columns, build_index(group, Space.of(group.extent))) for columns, group in groups)
        layers = sample_layers(plan.options.layers, points, plan.grid)
        mask = Hull.of(points, plan.grid) if plan.options.mask == "hull" else plan.options.mask
        if statistic is None:
            return cls(points, coverage, layers, mask, ())
        fewer = (
            decimate(points, plan.grid, statistic)
            if isinstance(points, Points)
            else points.decimate(plan.grid, statistic)
        )
        said = f"Decimated {counted(len(points), 'point')} to {len(fewer):,} cell {statistic}s."
        return cls(fewer, coverage, layers, mask, (said,) * (len(fewer) < len(points)))


@dataclass(frozen=True, eq=False)
class Gridder:
    """Computes any tile."""

    model: Model
    dtype: str
    max_distance: float | None
    coverage: tuple[tuple[list[int], Index], ...]
    bounds: np.ndarray | None
    """With clipping: (2, k), the lowest and highest value of each column."""
    errors: Layer | None
    layers: tuple[Layer, ...]
    mask: Mask | None
    notices: tuple[str, ...]

    @classmethod
    def fit(cls, plan: Plan, staged: Staged | None = None, fit: Fit | None = None) -> Gridder:
        """Do the work that is done once. `fit` stands in for the method's own."""
        with collect_notices() as notices, use_threads(CPU_COUNT), limits(memory=plan.memory):
            staged = staged or Staged.of(plan)
            points: Any = staged.points
            if isinstance(points, ScannedPoints) and not plan.method._is_local:
                way_out = "Use a larger spacing, or a local method such as local-rbf."
                require_memory(len(points) * plan.point_bytes, f"Holding {len(points):,} decimated points", way_out)
                points = points.load()
            model = fit(points) if fit else plan.method.fit(points, plan.grid)
            errors = error_layer(model, points) if "error" in plan.options.layers else None
        bounds = plan.points.value_range if plan.options.clip else None
        masking = plan.options.max_distance, staged.coverage
        return cls(model, plan.dtype, *masking, bounds, errors, staged.layers, staged.mask, (*staged.notices, *notices))

    def is_empty(self, axes: Sequence[np.ndarray]) -> bool:
        """Whether the tile is known to be all NaN, at next to no cost."""
        return not self.layers and not self._has_values(axes)

    def tile(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Every variable (k, z, y, x) at the nodes with `axes` (x, y, z)."""
        with use_threads(1):
            parts = [*self._values(axes), *(layer(axes) for layer in self.layers)]
        return np.concatenate(parts, dtype=self.dtype) if len(parts) > 1 else np.ascontiguousarray(parts[0], self.dtype)

    def _has_values(self, axes: Sequence[np.ndarray]) -> bool:
        limit = self.max_distance
        if limit is not None and not any(may_reach(index, axes, limit) for _, index in self.coverage):
            return False
        if self.mask is not None and self.mask.inside(axes) is False:
            return False
        return any(surface.may_reach(axes) for _, surface in self.model.parts)

    def _values(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The values, and their errors if those are wanted."""
        fills = [self.model.fill, *filter(None, [self.errors])]
        if not self._has_values(axes):
            return [np.full((len(self.model.names), *(len(axis) for axis in axes[::-1])), np.nan)] * len(fills)
        results = [fill(axes) for fill in fills]
        if self.bounds is not None:
            results[0] = np.clip(results[0], *self.bounds.reshape(2, -1, *[1] * len(axes)))
        for columns, index in self.coverage:
            near = np.isfinite(node_distances(index, axes, self.max_distance))
            for result in results:
                result[columns] = np.where(near, result[columns], np.nan)
        inside = True if self.mask is None else self.mask.inside(axes)
        return results if inside is True else [np.where(inside, result, np.nan) for result in results]
