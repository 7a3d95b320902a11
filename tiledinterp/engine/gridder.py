"""The one value that every tile depends on: the fitted model, with what is applied to its output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.system import CPU_COUNT

from tiledinterp.engine.plan import Plan
from tiledinterp.engine.threads import use_threads
from tiledinterp.errors import collect_notices, counted, notify
from tiledinterp.methods.base import Model, complete_groups
from tiledinterp.resources import limits
from tiledinterp.spatial.coverage import Coverage
from tiledinterp.spatial.decimation import decimate


@dataclass(frozen=True, eq=False)
class Gridder:
    """Computes any tile."""

    model: Model
    dtype: str
    max_distance: float | None
    coverage: tuple[tuple[list[int], Coverage], ...]
    """With `max_distance`: where each set of columns has data."""
    bounds: np.ndarray | None
    """With clipping: (2, k), the lowest and highest value of each column."""
    notices: tuple[str, ...]

    @classmethod
    def fit(cls, plan: Plan) -> Gridder:
        """Do the work that is done once."""
        points, options = plan.points, plan.options
        with collect_notices() as notices, use_threads(CPU_COUNT), limits(memory=plan.memory):
            fitted = points
            if options.decimate is not None:
                fitted = decimate(points, plan.grid, options.decimate)
                if len(fitted) < len(points):
                    notify(f"Decimated {counted(len(points), 'point')} to {len(fitted):,} cell {options.decimate}s.")
            model = plan.method.fit(fitted, plan.grid)
        groups = [] if options.max_distance is None else complete_groups(points)
        coverage = tuple((columns, Coverage.of(group)) for columns, group in groups)
        bounds = points.value_range if options.clip else None
        return cls(model, plan.dtype, options.max_distance, coverage, bounds, tuple(notices))

    def is_empty(self, axes: Sequence[np.ndarray]) -> bool:
        """Whether the tile is known to be all NaN, at next to no cost."""
        limit = self.max_distance
        if limit is not None and not any(coverage.may_reach(axes, limit) for _, coverage in self.coverage):
            return True
        return not any(surface.may_reach(axes) for _, surface in self.model.parts)

    def tile(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Values (k, z, y, x) at the nodes with `axes` (x, y, z)."""
        if self.is_empty(axes):
            return np.full((len(self.model.names), *(len(axis) for axis in axes[::-1])), np.nan, self.dtype)
        with use_threads(1):
            values = self.model.fill(axes)
        if self.bounds is not None:
            values = np.clip(values, *self.bounds.reshape(2, -1, *[1] * len(axes)))
        for columns, coverage in self.coverage:
            values[columns] = np.where(
                np.isfinite(coverage.distances(axes, self.max_distance)), values[columns], np.nan
            )
        return np.ascontiguousarray(values, dtype=self.dtype)
