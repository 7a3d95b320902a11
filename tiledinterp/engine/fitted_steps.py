"""Fitting a few time steps with settings that are already chosen, and computing their tiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tiledinterp.cluster.threads import use_threads
from tiledinterp.core.notices import Notice, collect_notices
from tiledinterp.engine.gridder import Gridder, PreparedPoints, as_the_method_needs
from tiledinterp.engine.plan import Plan
from tiledinterp.errors import InputError
from tiledinterp.fitting.sequence import without_chosen_blocks
from tiledinterp.fitting.surface import SharedAxes
from tiledinterp.methods.base import Method, Model
from tiledinterp.screening.strays import within_precision
from tiledinterp.series.sharing import filling_together, fit_steps
from tiledinterp.series.splitting import empty_columns, failure, without_empty_columns
from tiledinterp.spatial.memo import Memo
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Axes
from tiledinterp.store.tiling import Tiling


@dataclass(frozen=True, eq=False)
class FittedStep:
    """The outcome for one time step that has rows."""

    result: Gridder | InputError
    notices: Sequence[Notice]
    blanks: Sequence[int] = ()
    """The numbers of the variables whose column has no sample."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedChunk:
    """Computes the tiles of one chunk of steps. A tile's axes are x, y and z, followed by its positions in time."""

    steps: Mapping[int, FittedStep]
    tiling: Tiling
    variables: int
    dtype: str
    is_local: ClassVar[bool] = False

    @property
    def notices(self) -> dict[int, Sequence[Notice]]:
        """The notices of each step that has any."""
        return {step: fitted.notices for step, fitted in self.steps.items() if fitted.notices}

    @property
    def _gridders(self) -> dict[int, Gridder]:
        return {step: one.result for step, one in self.steps.items() if isinstance(one.result, Gridder)}

    def is_empty(self, axes: Axes) -> bool:
        """Tell whether the tile is sure to be all NaN, at next to no cost."""
        return all(gridder.is_empty(axes[: self.tiling.grid.ndim]) for gridder in self._gridders.values())

    def tile(self, axes: Axes) -> np.ndarray:
        """Return every variable (k, ..., z, y, x)."""
        ndim, gridders = self.tiling.grid.ndim, self._gridders
        nodes, steps = SharedAxes(axes[:ndim]), self.tiling.stack.steps(axes[ndim:][::-1])
        shape = [len(axis) for axis in reversed(nodes)]
        values = np.empty((self.variables, steps.size, *shape), self.dtype)
        covariates = next(iter(gridders.values())).covariates(nodes) if gridders else {}
        with use_threads(1):
            for place, step in enumerate(steps.ravel().tolist()):
                values[:, place] = gridders[step].tile(nodes, covariates) if step in gridders else np.nan
                values[list(self.steps[step].blanks) if step in gridders else [], place] = np.nan
        return values.reshape(self.variables, *steps.shape, *shape)


def prepared_steps(plan: Plan, steps: Mapping[int, PointSet], memo: Memo) -> dict[int, PreparedPoints | InputError]:
    """Return the points of each step as the method gets them, or else why that step has no result."""
    outcomes: dict[int, PreparedPoints | InputError] = {}
    for step, given in steps.items():
        try:
            prepared = PreparedPoints.of_points(plan, without_empty_columns(given.with_memo(memo)))
            with collect_notices() as notices:
                points = within_precision(as_the_method_needs(plan, prepared.points).with_memo(memo), plan.grid)
            outcomes[step] = replace(prepared, points=points, notices=(*prepared.notices, *notices))
        except InputError as error:
            outcomes[step] = error
    return outcomes


def fit_some_steps(plan: Plan, method: Method, steps: Mapping[int, PointSet]) -> dict[int, FittedStep]:
    """Fit the resolved `method` to the points of some `steps`. The plan's own points are not read."""
    owners = [variable.column for variable in plan.variables.values()]

    def fitted(step: int, outcome: Model | InputError) -> FittedStep:
        if isinstance(outcome, InputError):
            return FittedStep(outcome, [failure(outcome)])
        gridder = Gridder.of(plan, prepared[step], outcome, outcome.notices)
        empty = [steps[step].names[column] for column in empty_columns(steps[step])]
        blanks = [number for number, owner in enumerate(owners) if owner in empty]
        return FittedStep(gridder, without_chosen_blocks(gridder.notices, plan.method, method), blanks)

    with Memo() as memo:
        each = prepared_steps(plan, steps, memo)
        prepared = {step: one for step, one in each.items() if isinstance(one, PreparedPoints)}
        outcomes: dict[int, Model | InputError] = {
            step: one for step, one in each.items() if isinstance(one, InputError)
        }
        outcomes |= fit_steps(method, {step: one.points for step, one in prepared.items()}, plan.grid)
        outcomes |= filling_together({step: one for step, one in outcomes.items() if isinstance(one, Model)}, plan.grid)
        return {step: fitted(step, outcome) for step, outcome in outcomes.items()}
