"""Everything about a run that can be settled, and refused, before any of it is computed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledinterp.engine.runner import current_runner
from tiledinterp.errors import InputError, byte_size, check_choice, check_number, notify
from tiledinterp.grid import Grid, Tiling, check_dimensions
from tiledinterp.methods.base import Method
from tiledinterp.methods.registry import as_method, format_spec, method_settings
from tiledinterp.points import DEGREES_HINT, Extent, Points
from tiledinterp.resources import limits
from tiledinterp.spatial.decimation import STATISTICS
from tiledinterp.store import conventions

_MAX_TILE_BYTES = 2**31 - 2**20  # the limit of Zarr's codecs
_MAX_TILES = 10**7


@dataclass(frozen=True, kw_only=True)
class Options:
    """What is done to the points before the method, and to the grid after it. `interpolate` documents them."""

    max_distance: float | None = None
    decimate: str | None = None
    clip: bool = False

    def __post_init__(self) -> None:
        if self.max_distance is not None:
            check_number("max_distance", self.max_distance, least=0)
            object.__setattr__(self, "max_distance", float(self.max_distance))
        if self.decimate is not None:
            check_choice("decimate", self.decimate, STATISTICS)


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked run. The points are in the grid's CRS."""

    points: Points
    method: Method
    tiling: Tiling
    dtype: str
    options: Options
    variables: dict[str, dict[str, Any]]
    """The attributes of each output variable, by name."""
    memory: int
    """The budget of one worker, in bytes."""

    @property
    def grid(self) -> Grid:
        return self.tiling.grid

    @property
    def output_bytes(self) -> int:
        """The size of the result before compression."""
        return math.prod(self.grid.size) * len(self.variables) * np.dtype(self.dtype).itemsize

    def attributes(self, method: Method | None = None) -> dict[str, Any]:
        """The provenance of the result, given the resolved `method` if it is known."""
        method = method or self.method
        settings = method_settings(method) | vars(self.options)
        described = conventions.provenance(
            format_spec(method), settings, self.points.sources, self.variables, self.grid
        )
        return described | {"points_used": len(self.points)}


def make_plan(
    points: Points,
    grid: Grid | None,
    method: Method | str | None,
    chunks: int | Sequence[int] | None,
    dtype: Any,
    options: Options,
) -> Plan:
    """Check a request and bring the points and the grid into one CRS."""
    if not isinstance(points, Points):
        raise InputError(f"points is a {type(points).__name__}. Give Points(coords, values) or read_points(path).")
    if not isinstance(grid, Grid | None):
        raise InputError(f"grid is a {type(grid).__name__}. Give Grid(region, spacing) or Grid.like(dataset).")
    method = as_method(method)
    grid = grid or Grid.covering(points)
    check_dimensions(points.ndim, grid.ndim)
    grid = grid._assuming(points.crs)
    points = points.to_crs(grid.crs)
    memory = current_runner().memory()
    with limits(memory=memory):
        # What decimation leaves is known only in the fit, which checks again.
        method._check(points.extent if options.decimate is None else replace(points.extent, count=1), grid)
    _check_overlap(points.extent, grid)
    names = conventions.variable_names(points.values, grid)
    variables = {
        name: conventions.variable_attributes(column, grid) | points.attributes.get(column, {})
        for name, column in zip(names, points.values, strict=True)
    }
    return Plan(points, method, checked_tiling(grid, chunks), checked_dtype(dtype), options, variables, memory)


def checked_dtype(dtype: Any) -> str:
    """The name of a floating-point type that a grid can have."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    check_choice("dtype", name, ("float64", "float32"))
    return name


def checked_tiling(grid: Grid, chunks: int | Sequence[int] | None) -> Tiling:
    """Tiles that are neither too large to store nor too many to schedule."""
    tiling = Tiling.of(grid, chunks)
    if (size := 8 * math.prod(tiling.tile_shape)) > _MAX_TILE_BYTES:
        raise InputError(f"A tile would take {byte_size(size)}; the limit is 2 GB. Use a smaller --tile (chunks).")
    if len(tiling) > _MAX_TILES:
        raise InputError(f"There would be {len(tiling):,} tiles; the limit is {_MAX_TILES:,}. Use a larger --tile.")
    return tiling


def _check_overlap(extent: Extent, grid: Grid) -> None:
    if extent.crs is None and extent.looks_geographic:
        notify(DEGREES_HINT)
    axes = range(int(extent.crs is not None and extent.crs.is_geographic), grid.ndim)  # longitudes wrap
    margin = max(*extent.sides(), *(np.diff(grid.region)[::2]))
    if any(
        extent.lower[a] - margin > grid.region[2 * a + 1] or extent.upper[a] + margin < grid.region[2 * a] for a in axes
    ):
        bounds = "/".join(f"{edge:.8g}" for pair in zip(extent.lower, extent.upper, strict=True) for edge in pair)
        notify(f"The region lies far from the data, which span {bounds}. Check its order (W/E/S/N) and its units.")
