"""The layer `error`: the standard error of a new measurement at each node."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.core.variables import Variable
from tiledinterp.errors import InputError
from tiledinterp.fitting.traits import for_column, traits_of
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.pointset import PointSet, columns_by_users_name
from tiledinterp.steps.base import Tile
from tiledinterp.steps.layers.base import Evaluate, Fitted, Layer
from tiledinterp.uncertainty.standard_errors import StandardErrors

_UNKNOWN_DIRECTION = 360 / 12**0.5  # degrees: the standard deviation of a direction that could be any
_SHORTEST = 1e-9  # the squared length of a blended unit vector, below which it has no direction


class Error(Layer):
    """The variable ``COLUMN_error`` for each value column."""

    order = 1
    latest_version = 2

    def check(self, points: PointSet, method: Method) -> None:
        for name in points.names:
            if points.meaning(name).kind == "class":
                raise InputError(f'"{name}" is a class, which has no standard error. Grid it in a run of its own.')
            if not traits_of(own := for_column(method, name)).is_kriging:
                raise InputError(
                    f"{type(own).__name__} has no standard error. Use auto, local-rbf or another RBF method."
                )

    def variables(self, values: list[Variable], grid: Grid) -> list[Variable]:
        return [
            replace(
                one,
                name=f"{one.name}_error",
                kind="spread",
                range=(0, math.inf),
                described={"long_name": f"standard error of {one.name}"},
            )
            for one in values
        ]

    def evaluator(self, fitted: Fitted) -> Evaluate:
        model, points, grid, _, kept = fitted
        rows = [list(map(points.names.index, parts)) for parts in columns_by_users_name(points).values()]
        return partial(_errors, StandardErrors.of(model, points, grid, self.version, kept), rows)

    def record(self, evaluate: Evaluate) -> Any:
        assert isinstance(evaluate, partial)
        return evaluate.args[0].calibrations


def _errors(errors: StandardErrors, rows: list[list[int]], tile: Tile) -> list[np.ndarray]:
    """Compute the errors on a tile. `rows` lists one column of the model for a number, and two for an angle."""
    found = errors.fill(tile.axes, tile.covariates)
    return [
        _of_direction(tile.fitted[own], found[own]) * (variable.period / 360) if variable.period else found[own[0]]
        for own, variable in zip(rows, tile.variables, strict=False)
    ]


def _of_direction(vector: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Propagate the `errors` of a sine and a cosine to the angle, in degrees."""
    sine, cosine = vector
    radians = np.hypot(cosine * errors[0], sine * errors[1]) / np.maximum(sine**2 + cosine**2, _SHORTEST)
    return np.minimum(np.degrees(radians), _UNKNOWN_DIRECTION)
