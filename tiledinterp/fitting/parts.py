"""Grouping the value columns into parts that share a fit, and fitting a surface to each part."""

from __future__ import annotations

from typing import Any, NamedTuple

from tiledinterp.covariates.drift import Drift
from tiledinterp.fitting.guards import GuardedSurface, Held, outlier_table
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import Fittable, for_column, traits_of
from tiledinterp.fitting.user_methods import fitted_surface
from tiledinterp.grid import Grid
from tiledinterp.screening.screen import report_outliers, screen
from tiledinterp.spatial.pointset import PointSet, users_names


class Part(NamedTuple):
    """Value columns that one surface serves."""

    columns: list[int]
    method: Any
    points: PointSet
    """They have only these columns, and no missing values."""
    floor: float | None


def split_into_parts(method: Fittable, points: PointSet, drift: Drift | None = None) -> list[Part]:
    """Group the columns that have the same rows and the same method, after subtracting any `drift`.

    A floor applies to the sum of the surface and the drift, so with a drift the parts have none.
    """
    points = points if drift is None else drift.removed_from(points)
    numbers, parts = {name: number for number, name in enumerate(points.names)}, []
    for _, group in points.complete_groups():
        methods = [for_column(method, name) for name in users_names(group)]
        firsts = [methods.index(own) for own in methods]  # a method that holds arrays cannot be hashed
        for first in dict.fromkeys(firsts):
            names = [name for name, own in zip(group.names, firsts, strict=True) if own == first]
            traits = traits_of(methods[first])
            floor = traits.floor if drift is None else None
            for some in [[name] for name in names] if traits.separates_columns else [names]:
                parts.append(Part([numbers[name] for name in some], methods[first], group.with_columns(some), floor))
    return parts


def ordinary_points(method: Fittable, points: PointSet) -> PointSet:
    """Return the samples that enter the method's system. If it screens for outliers, that is for the first column."""
    rules = traits_of(method).screening
    return screen(points.with_columns(points.names[:1]) if rules.outliers else points, rules).ordinary


def fit_part(part: Part, grid: Grid | None, fitted: Surface | None = None) -> Surface:
    """Screen a part, fit its ordinary samples unless that surface is `fitted` already, and add the others back."""
    rules = traits_of(part.method).screening
    ordinary, near, outliers = screen(part.points, rules)
    held = [Held.of_strays(part.points)] if len(near) < len(part.points) else []
    outlying = None
    if outliers is not None:
        report_outliers(rows := outliers.rows(near), dropped=rules.outliers == "drop")
        held += [Held.of_outliers(outliers)] if rules.outliers == "keep" else []
        outlying = outlier_table(outliers, rows)
    fitted = fitted or fitted_surface(part.method, ordinary, grid)
    if held or part.floor is not None or outlying is not None:
        return GuardedSurface(fitted, tuple(held), part.floor, outlying)
    return fitted
