"""The option `layers`: variables beside the values, which tell how well each node is supported."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from tiledinterp.crs import is_geographic
from tiledinterp.errors import InputError, check_choice
from tiledinterp.grid import Grid
from tiledinterp.methods.base import Method, Model
from tiledinterp.spatial.coverage import cells_ball, node_distances
from tiledinterp.spatial.decimation import cell_indices, grid_coords
from tiledinterp.spatial.index import Index
from tiledinterp.spatial.pointset import PointSet, build_index
from tiledinterp.spatial.samples import places_only
from tiledinterp.spatial.space import Space
from tiledinterp.steps.base import Axes, Finish, Step, Tile, Variable

if TYPE_CHECKING:
    from tiledinterp.selection.uncertainty import Errors

LAYERS = ("error", "distance", "count")


class Layers(Step):
    """Adds its variables in the order of `LAYERS`."""

    def __init__(self, given: str | Sequence[str]) -> None:
        asked = [given] if isinstance(given, str) else list(given)
        for layer in asked:
            check_choice("layer", layer, LAYERS)
        self._names = tuple(layer for layer in LAYERS if layer in asked)

    def planned(self, points: PointSet, grid: Grid | None, method: Method) -> Self:
        if "error" in self._names:
            from tiledinterp.selection.uncertainty import check_has_errors  # slow to import

            for name in points.names:
                if points._meaning(name).kind == "class":
                    raise InputError(f'"{name}" is a class, which has no standard error. Grid it in a run of its own.')
                check_has_errors(method._for_column(name))
        return self

    @property
    def setting(self) -> tuple[str, ...]:
        return self._names

    def variables(self, columns: list[Variable], grid: Grid) -> list[Variable]:
        added = []
        if "error" in self._names:
            added += [_error_variable(column) for column in columns]
        if "distance" in self._names:
            added.append(_distance_variable(grid))
        if "count" in self._names:
            added.append(("count", {"long_name": "samples in the cell"}))
        return columns + added

    def finish(self, points: PointSet, grid: Grid | None) -> Finish:
        assert grid is not None
        if self._names == ("error",):
            return _Added(self._names, grid)
        return _Added(self._names, grid, places=build_index(points, Space.of(points.extent), places_only))


@dataclass(frozen=True, eq=False)
class _Added(Finish):
    names: tuple[str, ...]
    grid: Grid
    places: Index | None = None
    """For the distance and the count."""
    errors: Errors | None = None

    @property
    def fills_blank_tiles(self) -> bool:
        return self.places is not None

    def fitted(self, model: Model, points: PointSet) -> Finish:
        if "error" not in self.names:
            return self
        from tiledinterp.selection.uncertainty import Errors

        return replace(self, errors=Errors.of(model, points, self.grid))

    def apply(self, tile: Tile) -> None:
        if self.errors is not None:
            tile.errors = tile.values.copy() if tile.is_blank else self.errors.fill(tile.axes, tile.covariates)
        if self.places is None:
            return
        if "distance" in self.names:
            tile.layers.append(node_distances(self.places, tile.axes)[None])
        if "count" in self.names:
            tile.layers.append(_cell_counts(self.places, self.grid, tile.axes)[None])


def _error_variable(column: Variable) -> Variable:
    name, described = column
    attributes = {"long_name": f"standard error of {name}"}
    if "units" in described:
        attributes["units"] = described["units"]
    return f"{name}_error", attributes


def _distance_variable(grid: Grid) -> Variable:
    attributes = {"long_name": "distance to the nearest sample"}
    if grid.crs is not None:
        attributes["units"] = "metre" if is_geographic(grid.crs) else grid.crs.axis_info[0].unit_name
    return "distance", attributes


def _cell_counts(places: Index, grid: Grid, axes: Axes) -> np.ndarray:
    """(z, y, x): how many samples lie in the cell of each node."""
    size = [len(axis) for axis in axes]
    first_cell = cell_indices(np.array([[axis[0] for axis in axes]]), grid)

    counts = np.zeros(np.prod(size))
    for coords in places.values_within(*cells_ball(places.space, grid, axes)):
        cells = cell_indices(grid_coords(coords, grid), grid) - first_cell
        cells = cells[np.all((cells >= 0) & (cells < size), axis=1)]
        counts += np.bincount(np.ravel_multi_index(tuple(cells.T[::-1]), size[::-1]), minlength=len(counts))
    return counts.reshape(size[::-1])
