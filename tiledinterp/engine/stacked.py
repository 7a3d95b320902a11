"""Fitting a grid that has time steps: one choice of settings, and then a gridder for each step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from tiledinterp.cluster.threads import use_threads
from tiledinterp.core.notices import Notice, collect_notices, notify
from tiledinterp.core.progress import stage
from tiledinterp.core.resources import in_parallel
from tiledinterp.covariates.drift import Drift
from tiledinterp.engine.gridder import Gridder, PreparedPoints, as_the_method_needs, working_once
from tiledinterp.engine.plan import Plan
from tiledinterp.errors import InputError
from tiledinterp.fitting.sequence import review_and_choose, without_chosen_blocks
from tiledinterp.fitting.surface import SharedAxes
from tiledinterp.methods.base import Method, Model, drift_of
from tiledinterp.partition.inputs import ready_to_index
from tiledinterp.partition.spill import Scratch
from tiledinterp.screening.strays import within_precision
from tiledinterp.series.sharing import fit_steps
from tiledinterp.series.splitting import empty_columns, without_empty_columns
from tiledinterp.spatial.memo import Memo
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Axes
from tiledinterp.store.tiling import Tiling

_SMALL = 2500  # samples in a step: a dense solve for each core then fits any budget


class SomeSteps(NamedTuple):
    """The time steps that an update fits."""

    numbers: Set[int]
    changed: Sequence[int]
    """Those among them whose rows are new or have changed. The others only share a tile with these."""
    review: Callable[[Sequence[PointSet]], None] | None
    """Gives notices about the points of the changed steps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedGridder:
    """Computes any tile of a series. A tile's axes are x, y and z, followed by its positions in time."""

    model: Model
    """A model without surfaces, which holds the settings of all steps and the median effects of covariates."""
    gridders: Mapping[int, Gridder]
    """One for each step that has rows."""
    blanks: Mapping[int, list[int]]
    """For each of those steps, the numbers of the variables whose column has no sample."""
    tiling: Tiling
    variables: int
    dtype: str
    notices: tuple[Notice, ...]
    is_local: ClassVar[bool] = False

    @classmethod
    def fit(
        cls, plan: Plan, scratch: Scratch | None = None, chosen: Method | None = None, only: SomeSteps | None = None
    ) -> StackedGridder:
        """Fit every step, or `only` some, with any settings that were `chosen` before.

        With a `scratch` the points stay on storage.
        """
        with Memo() as memo:
            with working_once(plan) as notices:
                whole = ready_to_index(plan.points, scratch).with_memo(memo)
                rows = plan.series.split(whole)
                blanks = _review_gaps(plan, rows)
                if only is not None:  # the fullest step tells a failure of some steps from that of the whole job
                    wanted = only.numbers | {max(rows, key=lambda step: len(rows[step]))}
                    rows = {step: points for step, points in rows.items() if step in wanted}
                prepared = {step: _prepared(plan, points, memo) for step, points in rows.items()}
                steps = [one.points for one in prepared.values()]
                method, errors = (chosen, {}) if chosen else review_and_choose(plan.method, steps, whole, plan.grid)
                if (
                    only
                    and only.review
                    and (changed := [prepared[step].points for step in only.changed if step in rows])
                ):
                    only.review(changed)
            # Small solves run side by side, and the threads of BLAS would only compete with them.
            are_small = all(points.in_memory and len(points) <= _SMALL for points in steps)
            with use_threads(1) if are_small else nullcontext(), working_once(plan) as further:
                gridders = _fit_all(plan, method, prepared, side_by_side=are_small)
        first = next(iter(gridders.values())).model
        drift = _typical([found for gridder in gridders.values() if (found := drift_of(gridder.model))])
        return cls(
            model=Model(method, first.names, plan.points.extent, parts=(), cv_rmse=errors, _drift=drift),
            gridders=gridders,
            blanks=blanks,
            tiling=plan.tiling,
            variables=len(plan.variables),
            dtype=plan.dtype,
            notices=(*notices, *further),
        )

    def is_empty(self, axes: Axes) -> bool:
        """Tell whether the tile is sure to be all NaN, at next to no cost."""
        nodes, steps = self._parted(axes)
        return all(self.gridders[step].is_empty(nodes) for step in steps.ravel() if step in self.gridders)

    def tile(self, axes: Axes) -> np.ndarray:
        """Return every variable (k, ..., z, y, x)."""
        nodes, steps = self._parted(axes)
        shape = [len(axis) for axis in reversed(nodes)]
        values = np.full((self.variables, steps.size, *shape), np.nan, self.dtype)
        covariates = next(iter(self.gridders.values())).covariates(nodes)
        with use_threads(1):
            for place, step in enumerate(steps.ravel()):
                if step in self.gridders:
                    values[:, place] = self.gridders[step].tile(nodes, covariates)
                    values[self.blanks[step], place] = np.nan
        return values.reshape(self.variables, *steps.shape, *shape)

    def _parted(self, axes: Axes) -> tuple[Axes, np.ndarray]:
        ndim = self.tiling.grid.ndim
        return SharedAxes(axes[:ndim]), self.tiling.stack.steps(axes[ndim:][::-1])


AnyGridder = Gridder | StackedGridder


def _review_gaps(plan: Plan, rows: Mapping[int, PointSet]) -> dict[int, list[int]]:
    """Give notices about the steps that lack values, and return `StackedGridder.blanks`."""
    names = plan.points.names
    if empty := [step for step in range(plan.tiling.stack.size) if step not in rows]:
        notify("empty", f"There are no samples for {plan.series.listed(empty)}, so the grid is empty there.")
    blanks = {step: empty_columns(points) for step, points in rows.items()}
    for column, name in enumerate(names):
        if empty := [step for step, columns in blanks.items() if column in columns]:
            notify(
                "empty", f'"{name}" has no samples for {plan.series.listed(empty)}, so it is empty there.', column=name
            )
    owners = [variable.column for variable in plan.variables.values()]
    return {
        step: [number for number, owner in enumerate(owners) if owner in [names[column] for column in columns]]
        for step, columns in blanks.items()
    }


def _prepared(plan: Plan, points: PointSet, memo: Memo) -> PreparedPoints:
    prepared = PreparedPoints.of_points(plan, without_empty_columns(points))
    with collect_notices() as notices:
        points = within_precision(as_the_method_needs(plan, prepared.points).with_memo(memo), plan.grid)
    return replace(prepared, points=points, notices=(*prepared.notices, *notices))


def _fit_all(
    plan: Plan, method: Method, prepared: Mapping[int, PreparedPoints], *, side_by_side: bool
) -> dict[int, Gridder]:
    def fit(chunk: np.ndarray) -> dict[int, Gridder | InputError]:
        steps = {step: prepared[step].points for step in chunk.ravel().tolist() if step in prepared}
        stage(f"Fitting the time steps from number {chunk.min() + 1:,} of {plan.tiling.stack.size:,}")
        return {
            step: Gridder.of(plan, prepared[step], one, one.notices) if isinstance(one, Model) else one
            for step, one in fit_steps(method, steps, plan.grid).items()
        }

    chunks = plan.tiling.stack.chunks()
    fitted = in_parallel(fit, chunks) if side_by_side else map(fit, chunks)
    outcomes = {step: outcome for chunk in fitted for step, outcome in chunk.items()}
    return plan.series.successes(outcomes, lambda one: without_chosen_blocks(one.notices, plan.method, method))


def _typical(drifts: list[Drift]) -> Drift | None:
    """Return the median of each figure over the time steps."""
    if not drifts:
        return None
    arrays = {name: np.median([drift.arrays()[name] for drift in drifts], axis=0) for name in drifts[0].arrays()}
    return Drift(names=drifts[0].names, **arrays)
