"""The steps of a run that has places and no grid, as cross-validation and prediction do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tiledinterp.methods.base import Method
from tiledinterp.points import Points
from tiledinterp.steps.base import Finish, Tile
from tiledinterp.steps.pipeline import Pipeline


@dataclass(frozen=True, eq=False, kw_only=True)
class Pointwise:
    """For steps whose options are declared `pointwise`."""

    declared: Points
    """The user's columns, with what the steps say of them."""
    prepared: Points
    """What the method gets. The rows are the same."""
    finishes: tuple[Finish, ...]

    @classmethod
    def of(cls, steps: Pipeline, points: Points, method: Method) -> Pointwise:
        steps, declared = steps.planned(points, None, method)
        return cls(
            declared=declared._loaded(),
            prepared=steps.prepare(declared, None)._loaded(),
            finishes=steps.finishes(declared, None),
        )

    def finished(self, values: np.ndarray) -> np.ndarray:
        """From the method's columns (m, j) to the user's (m, k)."""
        tile = Tile(axes=(), values=values.T, is_blank=False)
        for finish in self.finishes:
            finish.apply(tile)
        return tile.values.T
