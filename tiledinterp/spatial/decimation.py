"""Block decimation: one sample per grid cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tiledinterp.errors import check_choice
from tiledinterp.grid import Grid, assume_crs, check_dimensions
from tiledinterp.points import Points
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.cells import ByCell, cell_labels, grid_coords
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.tree import morton_order

STATISTICS = ("mean", "median")


def decimate(points: Points, grid: Grid, statistic: str = "mean") -> Points:
    """Replace the samples in the cell around each node by one, as GMT's blockmean and blockmedian do.

    The cells continue beyond the region, so samples outside it still shape its edges. Each time step is decimated
    on its own.

    Parameters
    ----------
    points : Points
        They are reprojected if the grid has another CRS.
    grid : Grid
        Its nodes are the centres of the cells.
    statistic : "mean" or "median"
        How the positions and values in a cell are combined. Weights count in both, and add up. A column of text
        keeps the class that has the most weight.

    Examples
    --------
    >>> fewer = decimate(Points([0.1, 0.3, 2.0], [1, 3, 7]), Grid((0, 2), 1))
    >>> fewer.coords.ravel(), fewer.values["value"]
    (array([0.2, 2. ]), array([2., 7.]))
    """
    check_choice("statistic", statistic, STATISTICS)
    moved = LoadedPoints.of(points).to_crs(grid.crs)
    check_dimensions(moved.ndim, grid.ndim)
    grid = assume_crs(grid, moved.crs)
    reduction = Decimation(grid, statistic) if moved.groups is not None else decimation_for(moved, grid, statistic)
    return reduction(moved).for_user(like=points)


def decimation_for(like: LoadedPoints, grid: Grid, statistic: str) -> CellSums | Decimation:
    """Return the quickest `Reduction` that decimates points with the columns of `like`. It may drop their groups."""
    is_plain_mean = statistic == "mean" and not like.gradients and not like.labels
    return CellSums(grid, "mean", keeps_places=True) if is_plain_mean else Decimation(grid, statistic)


def sorted_into_cells(points: LoadedPoints, grid: Grid) -> tuple[LoadedPoints, np.ndarray, np.ndarray]:
    """Sort `points` into an order that does not depend on the input's. Also return the `label_rows` of their cells."""
    # In a fixed order, sums agree to the last bit. An iterative solver would magnify any difference.
    ties = [*points.values.values(), *([] if points.weights is None else [points.weights])]
    ordered = points.take(morton_order(points.coords, ties)[0])
    return ordered, *cell_labels(ordered.coords, ordered.step_positions.values(), assume_crs(grid, points.crs))


@dataclass(frozen=True)
class Decimation(ByCell):
    """`decimate` as a `Reduction` that sorts the rows of each cell."""

    statistic: str

    @property
    def name(self) -> str:
        return self.statistic

    def __call__(self, points: LoadedPoints) -> LoadedPoints:
        ordered, cells, first = sorted_into_cells(points, self.grid)
        return combine(ordered, cells, first, self.statistic, grid_coords(ordered.coords, self.grid))


def combine(
    points: LoadedPoints, labels: np.ndarray, first: np.ndarray, statistic: str, coords: np.ndarray
) -> LoadedPoints:
    """Combine the rows that share one of `labels`, at the positions `coords`. `first` holds one row of each label."""
    weights = np.ones(len(points)) if points.weights is None else points.weights
    reduce = _mean if statistic == "mean" else _median

    def columns(array: np.ndarray) -> np.ndarray:
        return np.column_stack([reduce(column, weights, labels, len(first)) for column in array.T])

    combined = points.take(first)
    combined.coords = coords[first] + columns(coords - coords[first][labels])  # exact where rows coincide
    for name, column in points.values.items():
        rule = _commonest if points.meaning(name).labels else reduce
        combined.values[name] = rule(column, weights, labels, len(first))
    combined.covariates = {name: reduce(c, weights, labels, len(first)) for name, c in points.covariates.items()}
    combined.weights = None if points.weights is None else np.bincount(labels, weights)
    combined.gradients = points.gradients and {name: columns(slopes) for name, slopes in points.gradients.items()}
    return combined


def _mean(values: np.ndarray, weights: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    present = ~np.isnan(values)
    total = np.bincount(labels, weights * present, count)
    return np.bincount(labels, np.where(present, weights * values, 0), count) / np.where(total > 0, total, np.nan)


def _commonest(codes: np.ndarray, weights: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the class with the most weight under each label. A tie goes to the lowest code."""
    present, found = ~np.isnan(codes), np.full(count, np.nan)
    pairs, which = np.unique(np.column_stack([labels, codes])[present], axis=0, return_inverse=True)
    best_first = pairs[np.argsort(-np.bincount(which, weights[present]), kind="stable")]
    cells, rows = np.unique(best_first[:, 0].astype(np.int64), return_index=True)
    found[cells] = best_first[rows, 1]
    return found


def _median(values: np.ndarray, weights: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the weighted median under each label. Where two values both halve the weight, return their mean."""
    order = np.lexsort((values, labels))
    order = order[~np.isnan(values[order])]
    values, labels = values[order], labels[order]
    share = weights[order] / np.bincount(labels, weights[order], count)[labels]
    reached = np.cumsum(share - np.diff(labels, prepend=labels[:1]).astype(bool))  # restarts at each label
    low, high = np.full(count, np.nan), np.full(count, np.nan)
    np.fmin.at(low, labels, np.where(reached >= 0.5 - 1e-9, values, np.nan))
    np.fmin.at(high, labels, np.where(reached > 0.5 + 1e-9, values, np.nan))
    return (low + high) / 2
