"""The one value that every tile depends on: the fitted model, with what the options do to its output."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.system import CPU_COUNT

from tiledinterp.cluster.runner import directing
from tiledinterp.cluster.threads import use_threads
from tiledinterp.core.notices import Notice, collect_notices
from tiledinterp.core.progress import watching
from tiledinterp.core.resources import limits, require_memory
from tiledinterp.core.variables import Variable
from tiledinterp.engine.plan import Plan
from tiledinterp.engine.settling import is_local, settled
from tiledinterp.fitting.traits import traits_of
from tiledinterp.levelling.suggestion import suggest_levelling
from tiledinterp.methods.base import Model, fit_model, without_points
from tiledinterp.partition.inputs import ready_to_index
from tiledinterp.partition.spill import Scratch
from tiledinterp.spatial.pointset import PointSet, remembering, users_names
from tiledinterp.steps.base import Axes, Tile, TileOperation


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedPoints:
    """The points of one map as the method will get them, and what the options will do to its tiles."""

    points: PointSet
    operations: Mapping[str, TileOperation]
    notices: tuple[Notice, ...]

    @classmethod
    def of(cls, plan: Plan, scratch: Scratch | None = None) -> PreparedPoints:
        """Prepare a single map. With a `scratch` the points stay on storage, and its runner does the work."""
        with working_once(plan):
            return cls.of_points(plan, ready_to_index(plan.points, scratch))

    @classmethod
    def of_points(cls, plan: Plan, points: PointSet) -> PreparedPoints:
        """Prepare `points` that can be indexed: those of the plan, or of one of its time steps."""
        with collect_notices() as notices:
            if "level" not in plan.options.steps and not plan.tiling.stack:
                suggest_levelling(points, plan.options.barriers)
            points = plan.options.correct(points)
            operations = plan.options.operations(points, plan.grid)
            prepared = plan.options.prepare(points, plan.grid)
        return cls(points=prepared, operations=operations, notices=tuple(notices))


@dataclass(frozen=True, eq=False, kw_only=True)
class Gridder:
    """Computes any tile of one map."""

    model: Model
    operations: Mapping[str, TileOperation]
    variables: Sequence[Variable]
    covariates: Callable[[Axes], dict[str, np.ndarray]]
    """Reads the covariates at the nodes of a tile."""
    dtype: str
    notices: tuple[Notice, ...]
    is_local: bool
    """Whether its tiles note all the samples that they depend on."""

    @classmethod
    def fit(
        cls, plan: Plan, prepared: PreparedPoints | None = None, fit: Callable[[PointSet], Model] | None = None
    ) -> Gridder:
        """Do the work that all tiles share. `fit` may replace the method's own, to restore a saved model."""
        prepared = prepared or PreparedPoints.of(plan)
        with working_once(plan) as notices, remembering(as_the_method_needs(plan, prepared.points)) as points:
            if (model := plan.model) is not None:
                notices += model.notices
            else:
                model = fit_model(plan.method, points, plan.grid) if fit is None else fit(points)
                model = settled(model, users_names(points))
            return cls.of(plan, replace(prepared, points=points), model, notices)

    @classmethod
    def of(cls, plan: Plan, prepared: PreparedPoints, model: Model, notices: Sequence[Notice]) -> Gridder:
        """Complete the tile operations for a `model` of the `prepared` points, whose fit gave these `notices`."""
        with collect_notices() as further:
            operations = {name: own.fitted(model, prepared.points) for name, own in prepared.operations.items()}
        return cls(
            model=without_points(model),
            operations=operations,
            variables=list(plan.variables.values()),
            covariates=partial(plan.options.covariates.on, crs=plan.grid.crs),
            dtype=plan.dtype,
            notices=tuple(dict.fromkeys([*prepared.notices, *notices, *further])),
            is_local=not plan.tiling.stack and is_local(model, prepared.points),
        )

    def is_empty(self, axes: Axes) -> bool:
        """Tell whether the tile is sure to be all NaN, at next to no cost."""
        return not any(
            operation.fills_blank_tiles for operation in self.operations.values()
        ) and not self._may_have_values(axes)

    def tile(self, axes: Axes, covariates: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """Return every variable (k, z, y, x) at the nodes with `axes` (x, y, z), given any `covariates` there."""
        with use_threads(1):
            if is_blank := not self._may_have_values(axes):
                fitted = np.full((len(self.model.names), *(len(axis) for axis in reversed(axes))), np.nan)
            else:
                covariates = covariates or self.covariates(axes)
                fitted = self.model.fill(axes, covariates)
            tile = Tile(
                axes=axes, variables=self.variables, fitted=fitted, is_blank=is_blank, covariates=covariates or {}
            )
            return tile.finished(self.operations.values(), self.dtype)

    def _may_have_values(self, axes: Axes) -> bool:
        if not all(operation.may_keep(axes) for operation in self.operations.values()):
            return False
        return any(surface.may_reach(axes) for _, surface in self.model.parts)


@contextmanager
def working_once(plan: Plan) -> Iterator[list[Notice]]:
    """Let the work before the tiles use every core, since no tile can run yet. Yield the notices that it gives."""
    with (
        collect_notices() as notices,
        use_threads(CPU_COUNT),
        limits(memory=plan.memory),
        directing(),
        watching("Preparing the points"),
    ):
        yield notices


def as_the_method_needs(plan: Plan, points: PointSet) -> PointSet:
    """Load the prepared points of one map, unless the method can read them from storage."""
    if points.in_memory or traits_of(plan.method).reads_storage(len(points)):
        return points
    require_memory(
        len(points) * plan.point_bytes,
        task=f"Holding the {len(points):,} points of one map",
        way_out="Use --decimate with a larger spacing, or a local method such as local-rbf.",
    )
    return points.loaded()
