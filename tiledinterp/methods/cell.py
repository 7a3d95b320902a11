"""A statistic of the samples in each cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledinterp.core.variables import Variable
from tiledinterp.errors import InputError, check_choice
from tiledinterp.fitting.surface import Surface
from tiledinterp.fitting.traits import EngineTraits
from tiledinterp.grid import Grid, assume_crs
from tiledinterp.methods.base import Method
from tiledinterp.spatial.cell_sums import SUMMED, CellSums
from tiledinterp.spatial.cells import cell_centres, cell_indices, grid_coords
from tiledinterp.spatial.coverage import cells_ball
from tiledinterp.spatial.decimation import STATISTICS, Decimation, combine, sorted_into_cells
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.index import Index, nearest_samples
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet, build_index
from tiledinterp.spatial.samples import with_coords
from tiledinterp.spatial.space import Space

_CF_METHODS = {
    "min": "minimum",
    "max": "maximum",
    "mean": "mean",
    "median": "median",
    "std": "standard_deviation",
    "sum": "sum",
}


@dataclass(frozen=True, kw_only=True)
class Cell(Method):
    """A statistic of the samples in the cell around each node, with nothing interpolated.

    A node gets, for example, Σ wᵢ fᵢ / Σ wᵢ over its cell, as in GMT's xyz2grd. A sample on a border belongs to the
    upper cell. An empty cell has a count of 0, and is otherwise NaN.

    Parameters
    ----------
    statistic : str
        min, max, mean, median, std (with n − 1), sum or count. Weights count in the mean and the median.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> ti.Cell(statistic="max").fit(ti.Points([0.1, 0.3, 2.0], [1, 3, 7]), ti.Grid((0, 2), 1)).predict([0, 1, 2])
    array([ 3., nan,  7.])
    """

    statistic: str = "mean"

    def __post_init__(self) -> None:
        check_choice("statistic", self.statistic, [*_CF_METHODS, "count"])

    @property
    def traits(self) -> EngineTraits:
        return EngineTraits(
            blends=self.statistic not in ("min", "max", "count"),
            fills=False,
            needs_grid=True,
            is_local=True,
            notes_reach=True,  # the engine notes the tile's own cells
            reach=0.0,
            sums=self._sums,
            describe=self._describe,
            note_files=self._note_files,
        )

    def _sums(self, grid: Grid) -> CellSums | None:
        return CellSums(grid, self.statistic) if self.statistic in SUMMED else None

    def _describe(self, column: Variable) -> Variable:
        if self.statistic == "count":
            return Variable.of_counts(column.name, column.name)
        variable = replace(
            column, described={**column.described, "cell_methods": f"area: {_CF_METHODS[self.statistic]}"}
        )
        if self.statistic == "std":
            return replace(variable, kind="spread", range=(0, math.inf))
        return replace(variable, kind="total") if self.statistic == "sum" else variable

    def _note_files(self, footprint: Footprint, grid: Grid) -> None:
        footprint.reduced(grid).indexed("cells", grid.ndim + len(footprint.points.names))

    def surface(self, points: PointSet, grid: Grid | None) -> Surface:
        assert grid is not None
        whole = points.meaning(points.names[0]).part_of
        if whole is not None and self.statistic != "mean":
            raise InputError(
                f'"{whole}" is a direction or a class, so it has no {self.statistic}. Use cell:statistic=mean, which '
                "gives the mean direction or the commonest class."
            )
        grid = assume_crs(grid, points.crs)
        sums = self._sums(grid) if self.statistic != "mean" or not points.preview.labels else None
        cells = points.reduced(sums or _Statistic(grid, self.statistic))
        index = build_index(cells, Space.of(cells.extent), with_coords)
        return CellValues(grid, index, len(points.names), empty=0.0 if self.statistic == "count" else np.nan)


@dataclass(frozen=True)
class _Statistic(Decimation):
    """A reduction that leaves one row at the centre of each cell, for the statistics that need all of its rows."""

    def __call__(self, points: LoadedPoints) -> LoadedPoints:
        ordered, labels, first = sorted_into_cells(points.changed(step_positions={}), self.grid)
        if self.statistic in STATISTICS:
            cells = combine(ordered, labels, first, self.statistic, ordered.coords)
        else:
            values = {name: _deviations(column, labels) for name, column in ordered.values.items()}
            cells = ordered.take(first).changed(values=values)
        centres = cell_centres(ordered.coords[first], self.grid)
        return cells.changed(coords=centres, weights=None, gradients=None, groups=None)

    @property
    def name(self) -> str:
        return f"cell {self.statistic}"


def _deviations(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    counts = np.bincount(labels)
    squares = np.bincount(labels, (values - (np.bincount(labels, values) / counts)[labels]) ** 2)
    return np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))


@dataclass(frozen=True, eq=False)
class CellValues(Surface):
    """The cells of `grid` that have samples, indexed `with_coords`."""

    grid: Grid
    index: Index
    columns: int
    empty: float

    def at(self, coords: np.ndarray) -> np.ndarray:
        centres = self.index.space.embed(cell_centres(coords, self.grid))
        nearest = nearest_samples(self.index, centres).values[:, 0]
        found, values = np.hsplit(nearest, [self.grid.ndim])
        same = np.all(self._cells(found) == self._cells(coords), axis=1)
        return np.where(same, values.T, self.empty)

    def fill(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        # Each node looks up its cell among the distinct ones of its axis.
        steps = [self._cells_along(number, axis) for number, axis in enumerate(axes)]
        distinct = [np.unique(cells) for cells in steps]
        table = np.full((self.columns, *map(len, distinct[::-1])), self.empty)
        for rows in self.index.values_within(*cells_ball(self.index.space, self.grid, axes)):
            cells = self._cells(rows[:, : self.grid.ndim]).T
            wanted = np.logical_and.reduce([np.isin(own, known) for own, known in zip(cells, distinct, strict=True)])
            where = [np.searchsorted(known, own[wanted]) for own, known in zip(cells, distinct, strict=True)]
            table.T[tuple(where)] = rows[wanted, self.grid.ndim :]
        nodes = [np.searchsorted(known, own) for own, known in zip(steps, distinct, strict=True)]
        return table.T[np.ix_(*nodes)].T

    def may_reach(self, axes: Sequence[np.ndarray]) -> bool:
        return self.empty == 0 or self.index.may_hold(*cells_ball(self.index.space, self.grid, axes))

    def _cells(self, coords: np.ndarray) -> np.ndarray:
        return cell_indices(grid_coords(coords, self.grid), self.grid)

    def _cells_along(self, number: int, axis: np.ndarray) -> np.ndarray:
        coords = np.tile(np.array(self.grid.region[::2]), (len(axis), 1))
        coords[:, number] = axis
        return self._cells(coords)[:, number]
