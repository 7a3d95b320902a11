"""Points placed in a space and indexed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tiledinterp.points import Points
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import Tree, build_tree


@dataclass(frozen=True, eq=False)
class Samples:
    """Points without missing values, with every array in the order of their tree."""

    space: Space
    tree: Tree
    values: np.ndarray
    """(n, k)."""
    weights: np.ndarray
    """(n,)."""
    rows: np.ndarray
    """(n,): the row that each had in the points."""

    @classmethod
    def of(cls, points: Points, space: Space) -> Samples:
        """Index `points` in `space`."""
        tree, rows = build_tree(space.embed(points.coords))
        values = np.stack([column.take(rows) for column in points.values.values()], axis=1)
        weights = np.ones(len(rows)) if points.weights is None else points.weights.take(rows)
        return cls(space, tree, values, weights, rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def positions(self) -> np.ndarray:
        """(n, width)."""
        return self.tree.positions
