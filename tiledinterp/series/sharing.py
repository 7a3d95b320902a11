"""Fitting many time steps, with the work that depends on their places alone done once.

Steps at the very same places become columns of one fit. Where the places only overlap, the method may still be able
to `fit_together`, or its surfaces may be able to fill tiles together.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.core.notices import Notice, collect_notices
from tiledinterp.covariates.drift import Drift
from tiledinterp.errors import InputError
from tiledinterp.fitting.guards import GuardedSurface, unguarded
from tiledinterp.fitting.parts import Part, fit_part, ordinary_points, split_into_parts
from tiledinterp.fitting.sequence import estimate_drift
from tiledinterp.fitting.surface import JoinableSurface, Share, Surface
from tiledinterp.fitting.traits import traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model, drift_of
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet, users_names


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fit:
    """One fit for several `steps` at the same places. Their columns lie side by side in `points`."""

    steps: list[int]
    points: PointSet
    drift: Drift | None
    parts: list[Part]
    notices: list[Notice]


def fit_steps(method: Method, steps: Mapping[int, PointSet], grid: Grid | None) -> dict[int, Model | InputError]:
    """Fit a resolved `method` to each step. Return its model, which holds its notices, or else its error."""
    outcomes: dict[int, Model | InputError] = {}
    fits = []
    for alike in _at_the_same_places(method, steps):
        try:
            fits.append(_prepare(method, alike, [steps[step] for step in alike]))
        except InputError as error:
            outcomes |= dict.fromkeys(alike, error)

    shared = iter(_fitted_together([part for fit in fits for part in fit.parts]))
    for fit in fits:
        try:
            whole = _finish(method, fit, [next(shared) for _ in fit.parts], grid)
            outcomes |= zip(fit.steps, _parted(whole, steps[fit.steps[0]].names), strict=True)
        except InputError as error:
            outcomes |= dict.fromkeys(fit.steps, error)
    return outcomes


def filling_together(models: Mapping[int, Model], grid: Grid) -> dict[int, Model]:
    """Return the `models` of some steps with surfaces that share the work of filling the tiles of `grid`."""
    own = [unguarded(surface) for model in models.values() for _, surface in model.parts]
    joined: dict[int, Surface] = {}
    for kind in {type(surface) for surface in own if isinstance(surface, JoinableSurface)}:
        alike: list[Any] = [surface for surface in own if type(surface) is kind]
        joined |= zip(map(id, alike), kind.joined(alike, grid), strict=True)

    def swapped(surface: Surface) -> Surface:
        if isinstance(surface, GuardedSurface):
            return replace(surface, fitted=joined.get(id(surface.fitted), surface.fitted))
        return joined.get(id(surface), surface)

    return {
        step: replace(model, parts=tuple((columns, swapped(surface)) for columns, surface in model.parts))
        for step, model in models.items()
    }


def _prepare(method: Method, numbers: list[int], steps: list[PointSet]) -> _Fit:
    points = steps[0] if len(steps) == 1 else _side_by_side([step.loaded() for step in steps])
    with collect_notices() as notices:
        drift = estimate_drift(method, points)
        parts = split_into_parts(method, points, drift)
    return _Fit(steps=numbers, points=points, drift=drift, parts=parts, notices=notices)


def _fitted_together(parts: list[Part]) -> list[Surface | None]:
    """Return the surface through the ordinary samples of each part, or None where it needs a fit of its own."""
    surfaces: list[Surface | None] = [None] * len(parts)
    for method in {id(part.method): part.method for part in parts}.values():
        if (fit_together := traits_of(method).fit_together) is not None:
            numbers = [number for number, part in enumerate(parts) if part.method is method]
            fitted = fit_together([ordinary_points(method, parts[number].points) for number in numbers])
            for number, surface in zip(numbers, fitted, strict=True):
                surfaces[number] = surface
    return surfaces


def _finish(method: Method, fit: _Fit, shared: list[Surface | None], grid: Grid | None) -> Model:
    with collect_notices() as notices:
        surfaces = tuple(
            (part.columns, fit_part(part, grid, surface)) for part, surface in zip(fit.parts, shared, strict=True)
        )
    return Model(
        method, tuple(fit.points.names), fit.points.extent, surfaces, (*fit.notices, *notices), _drift=fit.drift
    )


def _at_the_same_places(method: Method, steps: Mapping[int, PointSet]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for step, points in steps.items():
        groups.setdefault(_geometry(method, points) or step, []).append(step)
    return list(groups.values())


def _geometry(method: Method, points: PointSet) -> bytes | None:
    """Return a key that is equal for steps that can be columns of one fit, or None if this step cannot be."""
    if not isinstance(points, LoadedPoints) or points.gradients or np.isnan(list(points.values.values())).any():
        return None
    if not all(traits_of(method, name).shares_work for name in users_names(points)):
        return None
    weights = [] if points.weights is None else [points.weights]
    return np.column_stack([points.coords, *weights, *points.covariates.values()]).tobytes()


def _parted(whole: Model, names: list[str]) -> list[Model]:
    """Split the model of several steps into one for each step, which has the columns `names`."""
    if len(whole.names) == len(names):
        return [whole]
    models, effects = [], drift_of(whole)
    for number in range(len(whole.names) // len(names)):
        own = range(number * len(names), (number + 1) * len(names))
        parts = []
        for columns, surface in whole.parts:
            if places := [place for place, column in enumerate(columns) if column in own]:
                parts.append(([columns[place] - own.start for place in places], Share(surface, places)))
        drift = effects and effects.pick(own)
        models.append(replace(whole, names=tuple(names), parts=tuple(parts), _drift=drift))
    return models


def _side_by_side(steps: list[LoadedPoints]) -> LoadedPoints:
    values, meanings = {}, {}
    for number, step in enumerate(steps):
        for name, own in zip(step.names, users_names(step), strict=True):
            values[f"{name} at {number}"] = step.values[name]
            meanings[f"{name} at {number}"] = step.meaning(name)._replace(part_of=own)
    return steps[0].changed(values=values, meanings=meanings)
