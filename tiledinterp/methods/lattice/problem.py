"""Building the matrices of inverse interpolation from points and a grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.core.crs import EARTH_RADIUS, is_geographic
from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError, counted
from tiledinterp.grid import Grid, assume_crs
from tiledinterp.solvers.multigrid.diagonals import Shape
from tiledinterp.solvers.multigrid.footprints import Window
from tiledinterp.solvers.multigrid.regularised import GridProblem
from tiledinterp.spatial.cells import grid_coords
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.merging import distinct_samples
from tiledinterp.spatial.space import Space

_REACH = 4.5  # in units of 1/√b: the weights beyond it are below 2e-9


class Observations(NamedTuple):
    """Distinct samples within a grid."""

    places: np.ndarray
    """(n, 3): (z, y, x), in nodes."""
    weights: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Lattice:
    """A grid as the solver sees it: always three axes (z, y, x), and lengths in one unit."""

    grid: Grid
    shape: Shape
    lengths: np.ndarray
    """(3,): the node spacings. On the sphere they are in metres, at the middle latitude."""

    @classmethod
    def of(cls, grid: Grid, crs: Any) -> Lattice:
        """Return the lattice of `grid`, which is in `crs` unless it has its own."""
        grid = assume_crs(grid, crs)
        lengths = np.array(grid.spacing)
        if is_geographic(grid.crs):
            cosine = max(np.cos(np.radians(np.mean(grid.region[2:4]))), 1e-3)
            lengths[:2] *= np.radians(EARTH_RADIUS) * np.array([cosine, 1])
        return cls(grid, (1,) * (3 - grid.ndim) + grid.shape, np.pad(lengths, (0, 3 - grid.ndim), "edge")[::-1])  # type: ignore[arg-type]

    def locate(self, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places (n, 3) of `coords`, in nodes, and a mask of those within the region."""
        grid, margin = self.grid, 0.5 * (self.grid.registration == "cell")
        places = (grid_coords(coords, grid) - grid.region[::2]) / grid.spacing - margin
        inside = np.all((places >= -margin - 1e-6) & (places <= np.array(grid.size) - 1 + margin + 1e-6), axis=1)
        return np.pad(places[:, ::-1], ((0, 0), (3 - grid.ndim, 0))), inside

    def observe(self, points: LoadedPoints) -> Observations:
        """Return the distinct samples within the region, with a notice if any point lies outside it."""
        inside = self.locate(points.coords)[1]
        if not inside.any():
            raise InputError("No point lies within the region, and Inverse uses no others. Check the region.")
        if outside := int(np.count_nonzero(~inside)):
            notify(
                "outside-region", f"Inverse left out {counted(outside, 'point')} outside the region.", affected=outside
            )
            points = points.take(inside)
        region = self.grid.region
        if is_geographic(self.grid.crs) and (region[1] - region[0] > 350 or region[3] - region[2] > 40):
            notify(
                "settings",
                "Inverse treats a geographic grid as flat, with edges. For so large a region, use local-rbf.",
            )
        samples = distinct_samples(points, Space.of(points.extent))
        return Observations(self.locate(points.coords[samples.rows])[0], samples.weights, samples.values)

    def window(self, b: float | None) -> Shape:
        """Return how many nodes a sample touches along each axis. Weights are Gaussian, or bilinear without `b`."""
        widths = np.full(3, 2) if b is None else np.maximum(np.ceil(2 * _REACH / (b**0.5 * self.lengths) - 1e-3), 2)
        return tuple(int(width) for width in np.minimum(widths, self.shape))  # type: ignore[return-value]

    def windows(self, places: np.ndarray, b: float | None) -> list[Window]:
        """Return the rows of A, which predicts samples from nodes, at `places` (n, 3) as one window per axis."""
        axes = zip(places.T, self.shape, self.window(b), self.lengths, strict=True)
        return [
            bilinear_window(place, size) if b is None else _gaussian_window(place, size, width, b * length**2)
            for place, size, width, length in axes
        ]

    def problem(self, observations: Observations, b: float | None) -> GridProblem:
        spacing, windows = self.lengths / self.lengths[2], self.windows(observations.places, b)
        return GridProblem(self.shape, spacing, windows, observations.weights, observations.values)


def bilinear_window(places: np.ndarray, size: int) -> Window:
    """Return linear weights along an axis of `size` nodes. They extrapolate over the outer half of an edge cell."""
    if size == 1:
        return np.zeros(len(places), dtype=np.int64), np.ones((len(places), 1))
    start = np.clip(np.floor(places), 0, size - 2).astype(np.int64)
    return start, np.column_stack([start + 1 - places, places - start])


def _gaussian_window(places: np.ndarray, size: int, width: int, b: float) -> Window:
    start = np.clip(np.ceil(places - width / 2), 0, size - width).astype(np.int64)
    squared = ((start - places)[:, None] + np.arange(width)) ** 2
    weights = np.exp(b * (squared.min(axis=1, keepdims=True) - squared))
    return start, weights / weights.sum(axis=1, keepdims=True)
