"""The option `clip`: the grid stays within the range of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledinterp.grid import Grid
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.base import Axes, Step, Tile, TileOperation

_ROUNDING = 1e-6  # of a limit, which a float32 grid holds no closer


class Clip(Step):
    """Cuts off each column's overshoot."""

    needs_all_points = True

    def __init__(self, given: bool) -> None:
        self._given = bool(given)

    @property
    def setting(self) -> bool:
        return self._given

    def operation(self, points: PointSet, grid: Grid | None) -> TileOperation:
        return Limits(dict(zip(points.names, points.value_range.T.tolist(), strict=True)))


@dataclass(frozen=True, eq=False)
class Limits(TileOperation):
    """Cuts off the estimates of a number. Counts, sums, errors, directions and classes stay as they are."""

    ranges: Mapping[str, tuple[float, float]]
    """The lowest and the highest value, by column."""

    @property
    def record(self) -> dict[str, list[float]]:
        return {name: list(ends) for name, ends in self.ranges.items()}

    def alters(self, before: Any, axes: Axes, spans: Mapping[str, Sequence[float]]) -> bool:
        for name, (least, most) in spans.items():
            (low, high), (was_low, was_high) = self.ranges[name], before[name]
            margin = _ROUNDING * max(abs(was_low), abs(was_high))
            if low != was_low and least <= max(low, was_low) + margin:
                return True
            if high != was_high and most >= min(high, was_high) - margin:
                return True
        return False

    def apply(self, tile: Tile) -> None:
        tile.change(lambda one, array: np.clip(array, *self.ranges[str(one.column)]) if one.kind == "number" else array)
