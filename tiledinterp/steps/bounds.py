"""The option `bounds`: the grid stays within what its quantity can be."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tiledinterp.core.notices import notify
from tiledinterp.core.variables import Variable
from tiledinterp.errors import InputError, check_number
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Step, TileOperation, value_variables
from tiledinterp.steps.clipping import Limits


class Bounds(Step):
    """Takes (lowest, highest) with None for no limit, or the same as text: ``0/none``."""

    looks_at_points = False

    def __init__(self, given: Any) -> None:
        ends = given.split("/") if isinstance(given, str) else given
        if np.ndim(ends) != 1 or len(ends) != 2:
            raise InputError(f"bounds is {given!r}, but it must be two ends, such as (0, None) or 0/none.")
        self._lowest = _end(ends[0], open_end=-math.inf)
        self._highest = _end(ends[1], open_end=math.inf)
        if not self._lowest < self._highest:
            raise InputError(f"bounds is {given!r}, but the first end must be below the second. Swap them.")

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        if not any(points.meaning(name).is_quantity for name in points.names):
            raise InputError("bounds has no meaning for directions and classes. Leave it out.")
        for variable, (least, most) in zip(value_variables(points, method), points.value_range.T, strict=True):
            name = variable.name
            if variable.kind == "number" and (least < self._lowest or most > self._highest):
                notify(
                    "range",
                    f'"{name}" has samples beyond the bounds: they span {least:.6g} to {most:.6g}. They are used as '
                    "they are, and the result is cut off at the bounds.",
                    column=name,
                )
            elif variable.kind != "number" and points.meaning(name).is_quantity:
                notify(
                    "settings", f'The grid of "{name}" is a {variable.kind}, which bounds do not limit.', column=name
                )
        return self

    def variables(self, variables: list[Variable]) -> list[Variable]:
        return [replace(one, range=(self._lowest, self._highest)) if one.kind == "number" else one for one in variables]

    @property
    def setting(self) -> list[float | None]:
        return [end if math.isfinite(end) else None for end in (self._lowest, self._highest)]

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation:
        return Limits(dict.fromkeys(points.names, (self._lowest, self._highest)))


def _end(given: Any, open_end: float) -> float:
    if isinstance(given, str):
        try:
            given = None if given.strip().lower() in ("none", "") else float(given)
        except ValueError:
            raise InputError(f'An end of bounds is "{given}", but it must be a number or "none".') from None
    if given is None or given == open_end:
        return open_end
    check_number("An end of bounds", given)
    return float(given)
