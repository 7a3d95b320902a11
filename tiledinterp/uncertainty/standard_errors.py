"""The standard errors of a whole model: the errors of its surfaces, plus those of its covariates' effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.core.notices import collect_notices
from tiledinterp.covariates.drift import Drift, covariates_as_values
from tiledinterp.fitting.parts import Part, fit_part, split_into_parts
from tiledinterp.fitting.surface import Surface
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Model, drift_of
from tiledinterp.screening.strays import within_precision
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.uncertainty.local_error import LocalError
from tiledinterp.uncertainty.uniform_error import UniformError


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardErrors:
    """The standard errors of a model."""

    spatial: Model
    """A model whose predictions are the standard errors of the surfaces."""
    drift: Drift | None
    expected: tuple[tuple[list[int], Surface], ...]
    """The covariates interpolated from the samples of each set of columns. Only departures from these add error."""

    @classmethod
    def of(
        cls, model: Model, points: PointSet, grid: Grid, version: int, kept: Mapping[str, Any] | None = None
    ) -> StandardErrors:
        """Calibrate the errors of a `model` that was fitted to `points` for `grid`. The `version` is 1 or 2.

        An update passes the `calibrations` that are `kept` from the first run.
        """
        drift, expected = drift_of(model), []
        with collect_notices():  # the fit has already given these notices
            points = within_precision(points, grid)
            parts = split_into_parts(model.method, points, drift)
            if drift is not None:
                for part in split_into_parts(model.method, points):
                    expected.append((part.columns, _covariate_surface(part, grid)))
        surfaces = tuple((part.columns, _error_surface(part, version, kept or {})) for part in parts)
        return cls(spatial=replace(model, parts=surfaces, _drift=None), drift=drift, expected=tuple(expected))

    @property
    def calibrations(self) -> dict[str, Any]:
        """What was estimated from the whole survey for each column, for JSON. It is None where there is nothing."""
        return {
            self.spatial.names[column]: surface.calibrations[place] if isinstance(surface, LocalError) else None
            for columns, surface in self.spatial.parts
            for place, column in enumerate(columns)
        }

    def fill(self, axes: Sequence[np.ndarray], covariates: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the standard errors on the grid with these `axes`, shaped like the result of `Model.fill`."""
        errors = self.spatial.fill(axes)
        if self.drift is None:
            return errors
        actual = self.drift.stacked(covariates, errors.shape[1:])
        for columns, surface in self.expected:
            added = self.drift.pick(columns).variances(actual - surface.fill(axes))
            errors[columns] = np.sqrt(errors[columns] ** 2 + np.maximum(added, 0))
        return errors


def _error_surface(part: Part, version: int, kept: Mapping[str, Any]) -> Surface:
    if version == 1:
        return UniformError.of(part.method, part.points)
    each = [kept.get(name) for name in part.points.names]
    if not all(one and one["law"]["unit"] for one in each):  # a constant field has calibrated nothing
        return LocalError.of(part.method, part.points)
    return LocalError.of(part.method, part.points, [one for one in each if one])


def _covariate_surface(part: Part, grid: Grid) -> Surface:
    """Interpolate the covariates themselves, without the settings that depend on the values."""
    adaptive = ("outliers", "outlier_jump", "steering", "steering_scale", "compression")
    method = replace(part.method, **{name: None for name in adaptive if hasattr(part.method, name)})
    return fit_part(Part(part.columns, method, part.points.mapped("covariates", covariates_as_values), None), grid)
