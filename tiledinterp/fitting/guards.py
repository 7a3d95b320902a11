"""Guards around a fitted surface: strays and outliers act only near themselves, and a floor cuts it off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.barriers.walls.chart import Walls
from tiledinterp.fitting.surface import Surface
from tiledinterp.grid import node_coords
from tiledinterp.screening.outliers.search import Outliers
from tiledinterp.screening.strays import stray_rows
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.neighbourhood import nearest_rows
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.spatial.reach import ball_corners, note_balls
from tiledinterp.spatial.samples import Samples
from tiledinterp.spatial.space import Space
from tiledinterp.spatial.tree import build_tree, rows_in_ball

_ON_THE_SAMPLE = 1e-12  # of its reach


@dataclass(frozen=True, eq=False, kw_only=True)
class Held:
    """Strays or outliers that take no part in the fit, but pull the surface to their value within a short reach.

    The result is a mean of the fitted value, with weight 1, and of these samples, with the weights ((reach − d) / d)²
    of Franke and Little. So it never overshoots them.
    """

    space: Space
    positions: np.ndarray
    values: np.ndarray
    reaches: np.ndarray
    pins: np.ndarray
    """The positions (m, p, width) of the ordinary samples near each, at which its weight falls to 0."""

    @classmethod
    def of_outliers(cls, outliers: Outliers) -> Held:
        """Let each outlier reach to its nearest neighbour, or farther if that one is unusually close."""
        positions, around = outliers.places.positions, outliers.neighbours
        distances = np.linalg.norm(around - positions[:, None], axis=2)
        each, others = np.arange(len(positions))[:, None], np.argsort(distances, axis=1)[:, 1:]
        nearest, farthest = distances[each, others].T[[0, -1]]
        return cls(
            space=outliers.space,
            positions=positions,
            values=outliers.places.means[:, None],
            reaches=_short_of_barriers(outliers.space, positions, np.maximum(nearest, farthest / 2)),
            pins=around[each, others],
        )

    @classmethod
    def of_strays(cls, points: PointSet) -> Held:
        """Let each stray reach half way to the survey."""
        extent = replace(points.survey.extent, barriers=points.extent.barriers)
        strays = Samples.of(stray_rows(points), Space.of(extent))
        return cls(
            space=strays.space,
            positions=strays.positions,
            values=strays.values,
            reaches=_short_of_barriers(strays.space, strays.positions, np.linalg.norm(strays.positions, axis=1) / 2),
            pins=np.empty((len(strays), 0, strays.space.width)),
        )

    def reaching(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """Return the row numbers of the samples that reach into a ball."""
        return np.flatnonzero(np.linalg.norm(self.positions - centre, axis=1) <= self.reaches + radius)

    def blend(self, fitted: np.ndarray, coords: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Blend the samples in `rows` into the values (k, n) that were `fitted` at `coords` (n, d)."""
        tree, order = build_tree(self.space.embed(coords))
        pulls, weights = np.zeros_like(fitted), np.ones(len(coords))
        for row in rows:
            near = rows_in_ball(tree, self.positions[row], self.reaches[row])
            weight = self._weights(row, tree.positions[near])
            weights[order[near]] += weight
            pulls[:, order[near]] += weight * (self.values[row, :, None] - fitted[:, order[near]])
        return fitted + pulls / weights

    def _weights(self, row: int, positions: np.ndarray) -> np.ndarray:
        share = np.linalg.norm(positions - self.positions[row], axis=1) / self.reaches[row]
        weights = (np.maximum(1 - share, 0) / np.maximum(share, _ON_THE_SAMPLE)) ** 2
        for pin in self.pins[row]:
            apart = np.linalg.norm(pin - self.positions[row])
            weights *= np.minimum(np.linalg.norm(positions - pin, axis=1) / apart, 1) ** 2
        return weights


def _short_of_barriers(space: Space, positions: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    walls = Walls.of(space)
    return reaches if walls is None else np.maximum(walls.clearances(positions, reaches), walls.tolerance)


@dataclass(frozen=True, eq=False)
class GuardedSurface(Surface):
    """A `fitted` surface, with the samples that were `held` out of it, and no lower than `floor`."""

    fitted: Surface
    held: tuple[Held, ...]
    floor: float | None
    outlying: np.ndarray | None = None
    """The `outlier_table`, if the fit found outliers."""

    def at(self, coords: np.ndarray) -> np.ndarray:
        values = self._floored(self.fitted.at(coords))
        for held in self.held:
            farthest = np.linalg.norm(held.space.embed(coords), axis=1).max()
            values = held.blend(values, coords, held.reaching(np.zeros(held.space.width), farthest))
        return self._floored(values)

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        values = self._floored(self.fitted.fill(axes))
        for held in self.held:
            if len(rows := held.reaching(*held.space.ball(axes))):
                note_balls(held.space, held.positions[rows], 2 * held.reaches[rows])  # which holds their pins
                values = held.blend(values.reshape(len(values), -1), node_coords(axes), rows).reshape(values.shape)
        return self._floored(values)

    def _floored(self, values: np.ndarray) -> np.ndarray:
        return values if self.floor is None else np.maximum(values, self.floor)


def outlier_table(outliers: Outliers, rows: LoadedPoints) -> np.ndarray:
    """Return a row for each outlying place: the corners of the box that it shapes, and the number of its `rows`.

    What is an outlier depends on the whole survey, so an update compares these tables.
    """
    held = Held.of_outliers(outliers)
    tree, order = build_tree(held.positions)
    counts = np.bincount(order[nearest_rows(tree, held.space.embed(rows.coords), 1)[:, 0]], minlength=len(order))
    return np.column_stack([*ball_corners(held.space, held.positions, held.reaches), counts])


def unguarded(surface: Surface) -> Surface:
    """Return the surface that the method itself fitted."""
    return surface.fitted if isinstance(surface, GuardedSurface) else surface
