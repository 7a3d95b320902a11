"""The sequence of a fit: accept the points, review them, choose the settings, and estimate the covariates' effects.

`Method.fit` runs it for one map. Time series, cross-validation and resumed jobs run the same functions.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tiledinterp.core.extent import Extent
from tiledinterp.core.notices import Notice, collect_notices, notify
from tiledinterp.core.progress import stage
from tiledinterp.covariates.drift import Drift
from tiledinterp.errors import InputError
from tiledinterp.fitting.parts import split_into_parts
from tiledinterp.fitting.traits import Fittable, Resolved, for_column, traits_of
from tiledinterp.fitting.user_methods import check_class, resolved_method
from tiledinterp.grid import Grid, check_dimensions
from tiledinterp.screening.lookalikes import review_kinds
from tiledinterp.screening.screen import Screening
from tiledinterp.screening.strays import for_defaults
from tiledinterp.spatial.pointset import PointSet, users_names

_UNLIKE_COUNTS = 3  # columns whose numbers of samples differ by this factor need different lengths


def accept(method: Fittable, points: PointSet, grid: Grid | None) -> tuple[PointSet, Grid | None]:
    """Check that the method suits the points. Return them in the grid's CRS, with a default grid if it needs one."""
    check_class(method)
    traits = traits_of(method)
    if grid is None and traits.needs_grid:
        grid = Grid.covering(points)
    if traits.label_rows is not None:
        points = traits.label_rows(points)
    if grid is not None:
        check_dimensions(points.ndim, grid.ndim)
        points = points.to_crs(grid.crs)
    check_method(method, points.extent, grid)
    check_covariates(method, points)
    return points, grid


def check_method(method: Fittable, extent: Extent, grid: Grid | None) -> None:
    """Refuse a method that could never work for points within `extent`."""
    if extent.ndim not in method.dimensions:
        supported = " and ".join(f"{ndim}-D" for ndim in method.dimensions)
        raise InputError(
            f"{type(method).__name__} works in {supported}, but these points are {extent.ndim}-D. "
            f"Use a method that supports {extent.ndim}-D, such as Shepard (shepard)."
        )
    method.check(extent, grid)


def check_covariates(method: Fittable, points: PointSet) -> None:
    """Refuse covariates that a column, or its method, cannot take."""
    for name, own in zip(points.names, users_names(points), strict=True) if points.covariate_names else ():
        if not traits_of(method, own).takes_covariates:
            raise InputError(
                f"{type(for_column(method, own)).__name__} takes no covariates. Use auto, an RBF method such as "
                "local-rbf, or a weighted mean such as shepard."
            )
        if not points.meaning(name).is_quantity:
            raise InputError(f'"{own}" is no quantity, so covariates cannot add to it. Grid it in a run of its own.')


def review_and_choose(method: Fittable, steps: Sequence[PointSet], whole: PointSet, grid: Grid | None) -> Resolved:
    """Point out the columns that should not be blended as numbers, and then `choose`."""
    review_kinds(max(steps, key=len), lambda name: traits_of(method, name).blends)
    return choose(method, steps, whole, grid)


def choose(method: Fittable, steps: Sequence[PointSet], whole: PointSet, grid: Grid | None) -> Resolved:
    """Resolve the automatic settings, once for all time `steps` of the `whole` input. A single map is one step.

    Unless the method chooses by itself, the settings suit the fullest column of the fullest step.
    """
    stage("Choosing the settings")
    if (own := traits_of(method).choose) is not None:
        return own(steps, whole, grid)
    groups = [group for _, group in first_residuals(max(steps, key=len)).complete_groups()]
    resolved, sizes = resolved_method(method, for_defaults(max(groups, key=len), grid), grid), list(map(len, groups))
    if max(sizes) > _UNLIKE_COUNTS * min(sizes) and has_derived_lengths(method, resolved):
        notify(
            "settings",
            f"The automatic settings suit the column with {max(sizes):,} values, but another has only "
            f"{min(sizes):,}. Grid that one on its own.",
        )
    return Resolved(resolved, {})


def first_residuals(points: PointSet) -> PointSet:
    """Subtract a first estimate of the covariates' effects, which needs no settings. Settings are chosen on these."""
    if not points.covariate_names:
        return points
    from tiledinterp.covariates.estimation import Estimator  # slow to import

    estimate = Estimator(screening=Screening(strays=True, outliers="drop"))
    with collect_notices():  # the final estimate gives them
        each = [([number], estimate(points.with_columns([name]))) for number, name in enumerate(points.names)]
    return Drift.joined(each).removed_from(points)


def estimate_drift(method: Fittable, points: PointSet) -> Drift | None:
    """Estimate the effects of the points' covariates, if they have any, with a resolved `method`."""
    if not points.covariate_names:
        return None
    from tiledinterp.covariates.estimation import Estimator  # slow to import

    stage("Estimating the effects of the covariates")
    drifts = []
    for part in split_into_parts(method, points):
        drift = (traits_of(part.method).estimator or Estimator)()(part.points)
        floors = np.full(len(part.columns), -np.inf if part.floor is None else part.floor)
        drifts.append((part.columns, replace(drift, floors=floors)))
    return Drift.joined(drifts)


def without_chosen_blocks(notices: Iterable[Notice], asked: Fittable, resolved: Fittable) -> tuple[Notice, ...]:
    """Omit the notice about block averaging when `auto` chose the method, whose spec then names the blocks."""
    is_automatic = type(asked) is not type(resolved) and traits_of(asked).per_column is None
    return tuple(notice for notice in notices if not (is_automatic and notice.kind == "blocks"))


def has_derived_lengths(asked: Fittable, resolved: Fittable) -> bool:
    """Tell whether resolving has set a length or a smoothing from the data."""
    found = vars(resolved)
    return any(
        isinstance(found.get(name), float | tuple) and not isinstance(given, type(found[name]) | int)
        for name, given in vars(asked).items()
    )
