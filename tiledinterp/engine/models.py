"""Gridding a model that was fitted before: the options that still apply, and the grid."""

from __future__ import annotations

from typing import Any

from tiledinterp.core.crs import crs_label, is_geographic, same_crs
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid, assume_crs
from tiledinterp.methods.base import FittedTo, Model, fitted_to
from tiledinterp.steps.kinds import has_codes
from tiledinterp.steps.pipeline import Pipeline

_REFIT = "Pass the points with model.method instead, which fits again without choosing."


def unpacked(model: Model, grid: Any, method: Any, options: Pipeline) -> FittedTo:
    """Return the points of a `model`, and the grid to make. Refuse whatever would need another fit."""
    if (found := fitted_to(model)) is None:
        raise InputError("This model does not know its points. Use one that a method's fit has returned.")
    points, crs = found.points, model.extent.crs
    if method is not None:
        raise InputError("A model has its method already. Leave the method out, or pass points in place of the model.")
    for name, step in options.steps.items():
        if step.changes_the_fit:
            raise InputError(f"{name} acts before the fit, so a model cannot take it. {_REFIT}")
    for name in options.covariates.names:
        if name not in points.covariate_names:
            raise InputError(f'The model was fitted without the covariate "{name}". {_REFIT}')
    for name in points.names:
        if (points.meaning(name).labels or has_codes(points, name)) and traits_of(model.method, name).blends:
            raise InputError(f'"{name}" is a class, but the model has blended its codes as numbers. {_REFIT}')
    wanted = grid.crs if isinstance(grid, Grid) else None
    if wanted is not None and (is_geographic(wanted) if crs is None else not same_crs(crs, wanted)):
        raise InputError(
            f"The model is in {crs_label(crs)}, but the grid is in {crs_label(wanted)}. Fit it for that grid, with "
            "method.fit(points, grid)."
        )
    return FittedTo(points, found.grid if grid is None else grid)


def other_grid(model: Model, grid: Grid) -> Grid | None:
    """Return the grid on which a `model` is defined, with a notice, if there is one and it is not `grid`."""
    found = fitted_to(model)
    if found is None or found.grid is None or not traits_of(model.method).needs_grid:
        return None
    if (own := assume_crs(found.grid, grid.crs)) == grid:
        return None
    notify(
        "region",
        f"The model is defined on the grid that it was fitted for, of {own}. This grid only samples that one, and is "
        "empty beyond it. To fit it for this grid, pass the points with model.method.",
    )
    return own
