"""A run that has places but no grid, as cross-validation and prediction do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tiledinterp.core.variables import Variable
from tiledinterp.fitting.sequence import accept, review_and_choose
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, fit_model
from tiledinterp.screening.strays import within_precision
from tiledinterp.series.sharing import fit_steps
from tiledinterp.series.splitting import Series, empty_columns, without_empty_columns
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.memo import Memo
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Tile, TileOperation
from tiledinterp.steps.pipeline import Pipeline


@dataclass(frozen=True, eq=False, kw_only=True)
class Pointwise:
    """The points of each time step, prepared by the options that need no grid. A single map is the step 0."""

    declared: LoadedPoints
    """The user's columns, with what the options say about them."""
    variables: list[Variable]
    series: Series
    rows: Mapping[int, np.ndarray]
    """The row numbers of each time step."""
    corrections: Mapping[int, np.ndarray]
    """What the options have added to the values (n, k) of each time step."""
    prepared: Mapping[int, LoadedPoints]
    """The rows of each time step as the method gets them."""
    options: Pipeline
    operations: tuple[TileOperation, ...]

    @classmethod
    def of(cls, options: Pipeline, points: LoadedPoints, method: Method) -> Pointwise:
        options, planned = options.planned(points, None, method)
        declared = planned.loaded()
        series = Series.of(declared)
        each = series.split(declared)
        if series.stack:
            each = {step: without_empty_columns(own) for step, own in each.items()}
        corrected = {step: options.correct(own).loaded() for step, own in each.items()}
        return cls(
            declared=declared,
            variables=options.variables(declared, method),
            series=series,
            rows=series.rows(declared),
            corrections={step: _columns(corrected[step]) - _columns(own.loaded()) for step, own in each.items()},
            prepared={step: options.prepare(own, None).loaded() for step, own in corrected.items()},
            options=options,
            operations=tuple(options.operations(declared, None).values()),
        )

    def choose(self, method: Method, grid: Grid | None) -> Method:
        """Resolve the settings, once for all time steps."""
        with Memo() as memo:
            return self._choose(method, [points.with_memo(memo) for points in self.prepared.values()], grid)

    def models(self, method: Method) -> dict[int, Model]:
        """Return the model of each time step that can be fitted."""
        if not self.series.stack:
            return {0: fit_model(method, self.prepared[0], None)}
        grid = Grid.covering(self.declared) if traits_of(method).needs_grid else None
        accept(method, max(self.prepared.values(), key=len), grid)
        with Memo() as memo:
            steps = {step: within_precision(points.with_memo(memo), grid) for step, points in self.prepared.items()}
            fitted = fit_steps(self._choose(method, list(steps.values()), grid), steps, grid)
        return self.series.successes(fitted, notices=lambda model: model.notices)

    def finished(self, values: np.ndarray, step: int = 0) -> np.ndarray:
        """Turn the method's columns (m, j) of one time `step` into the user's columns (m, k)."""
        finished = Tile(axes=(), variables=self.variables, fitted=values.T).finished(self.operations, "float64")
        if self.series.stack:
            finished[empty_columns(self.declared.take(self.rows[step]))] = np.nan
        return finished.T

    def _choose(self, method: Method, steps: Sequence[PointSet], grid: Grid | None) -> Method:
        max(steps, key=len).survey.report_strays()
        return review_and_choose(method, steps, self.declared, grid).method


def _columns(points: LoadedPoints) -> np.ndarray:
    return np.column_stack(list(points.values.values()))
