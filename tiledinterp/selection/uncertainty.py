"""Standard errors of the radial basis methods: the kriging variance, scaled by cross-validation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, PacketSurface, Part, Surface
from tiledinterp.methods.drift import Drift, covariates_as_values
from tiledinterp.methods.radial import AnyKernelMethod, RadialMethod
from tiledinterp.methods.radial_kernels import Covariance
from tiledinterp.methods.strays import within_precision
from tiledinterp.resources import pieces
from tiledinterp.selection.auto import Auto
from tiledinterp.selection.stencils import Cuts, Stencils
from tiledinterp.selection.trials import Trials, can_withhold
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.packets import flatten, pack
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.samples import Rows
from tiledinterp.spatial.space import Space

_NEIGHBOURS, _RINGS = 16, (2.0, 8.0)


def check_has_errors(method: Method) -> None:
    """Refuse a method that has no kriging variance."""
    if not isinstance(method, RadialMethod | Auto):
        raise InputError(f"{type(method).__name__} has no standard error. Use auto, local-rbf or another RBF method.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Errors:
    """The standard errors of a model."""

    spatial: Model
    """Its values are the errors of the surfaces."""
    drift: Drift | None
    expected: tuple[tuple[list[int], Surface], ...]
    """For each set of columns, the covariates as its samples would predict them. Only the rest adds to the error."""

    @classmethod
    def of(cls, model: Model, points: PointSet, grid: Grid) -> Errors:
        """For a `model` that was fitted to `points` for `grid`."""
        drift, expected = model._drift, []
        with collect_notices():  # the fit gave them
            points = within_precision(points, grid)
            parts = model.method._parts_beside(drift, points)
            if drift is not None:
                expected = [(part.columns, _of_covariates(part, grid)) for part in model.method._parts(points)]
        surfaces = tuple((part.columns, StandardError.of(part.method, part.points)) for part in parts)
        return cls(spatial=replace(model, parts=surfaces, _drift=None), drift=drift, expected=tuple(expected))

    def fill(self, axes: Sequence[np.ndarray], covariates: Mapping[str, np.ndarray]) -> np.ndarray:
        """As `Model.fill`."""
        errors = self.spatial.fill(axes)
        if self.drift is None:
            return errors
        actual = self.drift.stacked(covariates, errors.shape[1:])
        for columns, surface in self.expected:
            added = self.drift.pick(columns).variances(actual - surface.fill(axes))
            errors[columns] = np.sqrt(errors[columns] ** 2 + np.maximum(added, 0))
        return errors


def _of_covariates(part: Part, grid: Grid) -> Surface:
    method = part.method
    if isinstance(method, AnyKernelMethod):  # the guards are for the values
        method = replace(method, floor=None, outliers=None, outlier_jump=None)
    return method._surface(part.points._mapped("covariates", covariates_as_values), grid)


@dataclass(frozen=True, eq=False)
class StandardError(PacketSurface):
    """Of a new measurement at each place, from the few dozen samples that screen all others."""

    index: Index
    covariance: Covariance
    factors: np.ndarray
    length: float

    @classmethod
    def of(cls, method: Method, points: PointSet) -> StandardError:
        """For a resolved `method`, and `points` without missing values."""
        assert isinstance(method, RadialMethod)
        with collect_notices():  # the fit gave them
            points = method._ordinary(points)
            index = method._index(points)
        factors = np.full(len(points.names), np.nan)
        if can_withhold(index):
            # In a unit of 1, as for the tiles that stores already hold.
            factors = Trials.of(index, points.extent, points.extent.spacing(metres=True), unit=1).error_factors(
                method._covariance
            )
        if np.isnan(factors).any():
            notify("There are too few points to cross-validate, so the standard error is empty.")
        return cls(index, method._covariance, factors, points.extent.spacing(metres=True))

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.index.space

    def evaluate(self, lanes: np.ndarray) -> np.ndarray:
        positions = flatten(lanes)
        variances = np.concatenate([self._variances(positions[part]) for part in pieces(len(positions), 2**14)])
        return pack(np.sqrt(variances)[:, None] * self.factors)

    def _variances(self, positions: np.ndarray) -> np.ndarray:
        count = len(positions)
        places = Rows(positions, np.zeros((count, len(self.factors))), np.ones(count))
        cuts = Cuts.none(*positions.shape)
        stencils = Stencils.around(self.index, places, cuts, count=_NEIGHBOURS, rings=_RINGS, length=self.length)
        stencils.weights[:, 0] = stencils.weights[:, 1]  # a new measurement is as good as the nearest
        variances = stencils.solve(self.covariance, self.space)[1]
        on_sample = stencils.nearest_distances < 1e-5 * self.length
        return variances if self.covariance.smoothing else np.where(on_sample, 0.0, variances)
