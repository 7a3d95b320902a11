"""The base class of all methods, and the model that a fit returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from tiledinterp.core.crs import crs_label
from tiledinterp.core.extent import Extent
from tiledinterp.core.listing import describe_effects, described
from tiledinterp.core.notices import Notice, collect_notices, notify, pass_on
from tiledinterp.core.progress import stage, watching
from tiledinterp.core.user_arrays import as_coords
from tiledinterp.covariates.drift import Drift
from tiledinterp.errors import InputError, counted
from tiledinterp.fitting.parts import Part, fit_part, split_into_parts
from tiledinterp.fitting.sequence import accept, estimate_drift, review_and_choose, without_chosen_blocks
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import Traits
from tiledinterp.grid import Grid
from tiledinterp.points import Points
from tiledinterp.screening.strays import within_precision
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet, as_point_set, remembering

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings of an interpolation method, and the base class for a method of your own.

    A subclass is a frozen dataclass, whose fields are the settings. It implements `surface`, and may override
    `dimensions`, `traits`, `check` and `resolve`. Users call only `fit`, or pass the method to `interpolate`. The
    engine takes care of missing values, reprojection, time steps, tiles and the options.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> @dataclass(frozen=True)
    ... class Trend(ti.Method):
    ...     def surface(self, points, grid):
    ...         terms = np.column_stack([np.ones(len(points)), points.coords])
    ...         return Plane(np.linalg.lstsq(terms, np.column_stack(list(points.values.values())))[0])
    >>> @dataclass
    ... class Plane(ti.Surface):
    ...     coefficients: np.ndarray
    ...     def at(self, coords):
    ...         return (self.coefficients[0] + coords @ self.coefficients[1:]).T
    >>> Trend().fit(ti.Points([0, 1, 2], [1, 3, 5])).predict([10]).round(9)
    array([21.])
    """

    dimensions: ClassVar[tuple[int, ...]] = (1, 2, 3)
    """The numbers of coordinates that the method accepts."""

    @property
    def traits(self) -> Traits:
        """What the engine must know about the method."""
        return Traits()

    def check(self, extent: Extent, grid: Grid | None) -> None:  # noqa: B027
        """Raise an `InputError` if the settings could never work. This runs before any work, so it must be quick.

        Parameters
        ----------
        extent
            The points' ``count``, ``ndim`` and ``crs``, and the corners ``lower`` and ``upper`` of their box. Where
            decimation or time steps will lower the count, it may be given as 1.
        grid : Grid or None
            The grid that is asked for, if any.
        """

    def resolve(self, points: Any, grid: Grid | None) -> Self:
        """Return a copy in which every automatic setting has a value. The result is recorded with the grid.

        It runs once for all columns and time steps. Its parameters are like those of `surface`, but the points are only
        the fullest columns of the fullest time step, without strays.
        """
        return self

    @abstractmethod
    def surface(self, points: Any, grid: Grid | None) -> Surface:
        """Fit the resolved settings to the samples, and return a surface with a row for each value column.

        Parameters
        ----------
        points : Points
            The samples of one time step, in the grid's CRS. They have one or more columns, and no missing values.
        grid : Grid or None
            The grid that will be evaluated, if any.
        """

    def fit(self, points: Points | PointSet, grid: Grid | None = None) -> Model:
        """Choose any automatic settings, and fit the method.

        Parameters
        ----------
        points : Points
            They are reprojected if the grid has another CRS.
        grid : Grid, optional
            The grid that the model is meant for. `Auto` adapts to it, and `Inverse` and `Cell` are defined on it.
        """
        with collect_notices() as given, watching("Fitting"):
            accepted, grid = accept(self, as_point_set(points), grid)
            accepted.survey.report_strays()
            if labels := " and ".join(accepted.by_names):
                notify("dates", f"One model is fitted to the rows of every {labels}; interpolate parts them.")
            with remembering(accepted) as samples:
                samples = within_precision(samples, grid)
                method, errors = review_and_choose(self, [samples], samples, grid)
                stage(f"Fitting {len(samples):,} samples")
                model = build_model(method, samples, grid)
        model = replace(model, notices=without_chosen_blocks(given, self, method), cv_rmse=errors)
        pass_on(model.notices)
        if isinstance(points, Points) and not isinstance(points, LoadedPoints):  # the user's call, not the engine's
            return replace(model, _fitted_to=FittedTo(accepted.loaded().changed(step_positions={}), grid))
        return model


class FittedTo(NamedTuple):
    """What a user's model was fitted to. `interpolate` needs that for masks and layers."""

    points: LoadedPoints
    grid: Grid | None


@dataclass(frozen=True, eq=False)
class Model:
    """A method that has been fitted to points. It can be pickled, and used from several threads at once.

    Pass it to `interpolate` or `to_zarr` in place of the points, to grid it without another fit.

    Parameters
    ----------
    method : Method
        The settings, with every automatic one resolved.
    names : tuple of str
        The value columns.
    extent
        The number, the box and the CRS of the points; see `Method.check`.
    parts : tuple of pairs
        Each pair has the numbers of some columns that were fitted together, and their `Surface`.
    notices : tuple of Notice
        What the fit reported.
    cv_rmse : dict
        The cross-validated error of each column, in its unit, if the settings were chosen by that.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> model = ti.KernelSmoother().fit(ti.Points([0, 1, 2, 3], {"depth": [5, 6, 7, 8]}))
    >>> model.method.bandwidth, model.predict([1.5]).round(9)
    (0.75, array([6.5]))
    """

    method: Method
    names: tuple[str, ...]
    extent: Extent
    parts: tuple[tuple[list[int], Surface], ...]
    notices: tuple[Notice, ...] = ()
    cv_rmse: dict[str, float] = field(default_factory=dict)
    _drift: Drift | None = None
    _fitted_to: FittedTo | None = None

    def __repr__(self) -> str:
        extent, lines = self.extent, {"method": format_spec(self.method), "region": self.extent.described()}
        lines["CV error"] = "\n".join(f"{name}: RMSE {error:.4g}" for name, error in self.cv_rmse.items())
        lines["covariates"] = describe_effects(self.effects)
        lines["notices"] = "\n".join(self.notices)
        points = f"{counted(extent.count, 'point')}, {extent.ndim}-D, {crs_label(extent.crs)}"
        return described(f"<Model of {', '.join(self.names)}: {points}>", lines)

    @property
    def diagnostics(self) -> dict[str, dict[str, Any]]:
        """Facts about the fit, by value column, for the methods that document any."""
        found = (zip(columns, surface.diagnostics, strict=False) for columns, surface in self.parts)
        return {self.names[column]: facts for part in found for column, facts in part}

    @property
    def effects(self) -> dict[str, dict[str, dict[str, float | None]]]:
        """The "effect" of each covariate, in value units per unit, and its "standard_error", by value column.

        "rmse_with" and "rmse_without" are the leave-one-out errors with and without the covariate.
        """
        return self._drift.describe(self.names) if self._drift else {}

    def predict(self, coords: ArrayLike, covariates: Mapping[str, ArrayLike] | None = None) -> np.ndarray:
        """Return the values at some places: an array (m,) for one value column, or (m, k) for k columns.

        Parameters
        ----------
        coords : (m, d) array
            The places, in the CRS of the model.
        covariates : mapping of names to (m,) arrays, optional
            The covariates at these places, if the points had any.
        """
        places = as_coords(coords, self.extent.ndim)
        known = np.flatnonzero(np.isfinite(places).all(axis=1))
        values = np.full((len(places), len(self.names)), np.nan)
        for columns, surface in self.parts if len(known) else ():
            values[known[:, None], columns] = surface.at(places[known]).T
        values = self._with_drift(values.T, covariates).T
        return values[:, 0] if len(self.names) == 1 else values

    def fill(self, axes: Sequence[np.ndarray], covariates: Mapping[str, ArrayLike] | None = None) -> np.ndarray:
        """Return the values (k, z, y, x) at the nodes of a tile.

        Parameters
        ----------
        axes : sequence of arrays
            The ascending node coordinates along x, y and z.
        covariates : mapping of names to (z, y, x) arrays, optional
            The covariates at the nodes, if the points had any.
        """
        if len(self.parts) == 1:
            return self._with_drift(self.parts[0][1].fill(axes), covariates)
        values = np.empty((len(self.names), *(len(axis) for axis in axes[::-1])))
        for columns, surface in self.parts:
            values[columns] = surface.fill(axes)
        return self._with_drift(values, covariates)

    def _with_drift(self, values: np.ndarray, covariates: Mapping[str, ArrayLike] | None) -> np.ndarray:
        if self._drift is not None:
            return self._drift.added_to(values, self._drift.stacked(covariates, values.shape[1:]))
        if covariates:
            raise InputError("The model was fitted without covariates. Give them to Points too, or leave them out.")
        return values


def drift_of(model: Model) -> Drift | None:
    """Return the effects of the model's covariates, if it has any. Its surfaces then hold only the residuals."""
    return model._drift


def fitted_to(model: Model) -> FittedTo | None:
    """Return the points and the grid of a model that `Method.fit` has returned to a user."""
    return model._fitted_to


def without_points(model: Model) -> Model:
    """Return the model without `fitted_to`, which the workers do not need."""
    return model if model._fitted_to is None else replace(model, _fitted_to=None)


def fit_model(method: Method, points: PointSet, grid: Grid | None) -> Model:
    """Call `Method.fit`. A user's class that overrides it gets plain `Points`, which it is free to change."""
    is_overridden = type(method).fit is not Method.fit
    return method.fit(points.loaded().for_user() if is_overridden and points.in_memory else points, grid)


def build_model(
    method: Method,
    points: PointSet,
    grid: Grid | None,
    drift: Drift | None = None,
    restore: Callable[[int, Part], Surface | None] = lambda number, part: None,
) -> Model:
    """Fit a resolved `method` to `points` that have been accepted.

    A resumed job passes the `drift` that it saved, and a function to `restore` the solve of each numbered part.
    """
    drift = drift or estimate_drift(method, points)
    parts = enumerate(split_into_parts(method, points, drift))
    surfaces = tuple((part.columns, fit_part(part, grid, restore(number, part))) for number, part in parts)
    return Model(method, tuple(points.names), points.extent, surfaces, _drift=drift)
