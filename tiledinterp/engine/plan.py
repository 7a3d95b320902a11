"""Everything about a run that can be settled, and refused, before any of it is computed."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import current_runner
from tiledinterp.engine.fingerprint import Identity
from tiledinterp.errors import InputError, byte_size, check_choice, check_number, notify
from tiledinterp.grid import Grid, GridRequest, Tiling, check_dimensions
from tiledinterp.methods.base import Method, Model
from tiledinterp.methods.registry import as_method, format_spec, method_settings
from tiledinterp.partition.inputs import (
    BASELINE,
    DATA_PATHS,
    broadcast_capacity,
    open_input,
    point_bytes,
    thread_capacity,
)
from tiledinterp.partition.scanned import ScannedPoints
from tiledinterp.points import DEGREES_HINT, Extent, Points
from tiledinterp.resources import limits, note_demands
from tiledinterp.spatial.decimation import STATISTICS
from tiledinterp.steps.layers import LAYERS, layer_columns
from tiledinterp.steps.masks import Polygons
from tiledinterp.store import conventions

_MAX_TILE_BYTES = 2**31 - 2**20  # the limit of Zarr's codecs
_MAX_TILES = 10**7


@dataclass(frozen=True, kw_only=True)
class Options:
    """What is done to the points before the method, and to the grid after it. `interpolate` documents them."""

    max_distance: float | None = None
    decimate: str | None = None
    clip: bool = False
    mask: Any = None
    """The word hull, or anything that `Polygons.of` takes. In a plan it is "hull" or `Polygons`."""
    layers: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.max_distance is not None:
            check_number("max_distance", self.max_distance, least=0)
            object.__setattr__(self, "max_distance", float(self.max_distance))
        asked = [self.layers] if isinstance(self.layers, str) else list(self.layers)
        for layer in asked:
            check_choice("layer", layer, LAYERS)
        object.__setattr__(self, "layers", tuple(layer for layer in LAYERS if layer in asked))
        if self.decimate is not None:
            check_choice("decimate", self.decimate, STATISTICS)

    def changed(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        given = vars(self) | ({"mask": f"polygons {self.mask.digest}"} if isinstance(self.mask, Polygons) else {})
        return {name: value for name, value in given.items() if value != getattr(Options, name)}


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked run. The points are in the grid's CRS."""

    points: Points | ScannedPoints
    method: Method
    tiling: Tiling
    dtype: str
    options: Options
    variables: dict[str, dict[str, Any]]
    """The attributes of each output variable, by name."""
    data_path: str
    """broadcast or partitioned."""
    memory: int
    """The budget of one worker, in bytes."""
    threads: int
    """Of one worker."""
    solve_bytes: float

    @property
    def grid(self) -> Grid:
        return self.tiling.grid

    @property
    def point_bytes(self) -> int:
        return point_bytes(self.points.ndim, len(self.points.names))

    @property
    def capacity(self) -> int:
        """How many points one thread may hold on the partitioned path."""
        return thread_capacity(self.memory, self.threads, self.point_bytes)

    @property
    def attributes(self) -> Callable[..., dict[str, Any]]:
        """The provenance of the result, as a function of the model if that is known. It holds no points."""
        known = self.method, self.options.changed(), self.points.sources, list(self.variables), self.grid
        return partial(_attributes, *known, len(self.points))

    def describe(self) -> dict[str, Any]:
        """What ``--dry-run`` prints. Sizes are estimates, in bytes."""
        grid, points, stored = self.grid, self.points, self.data_path == "partitioned"
        held = self.threads * self.capacity if stored else len(points)
        tiles = self.threads * math.prod(self.tiling.tile_shape) * (100 + 24 * len(self.variables))
        return {
            "points_used": len(points),
            "points_dropped": sum(points.dropped.values()),
            "grid": str(grid),
            "size": grid.size,
            "spacing": grid.spacing,
            "region": grid.region,
            "method": format_spec(self.method),
            "tile": self.tiling.tile_shape[::-1],
            "tiles_total": len(self.tiling),
            "tiles_computed": 0,
            "data_path": self.data_path,
            "memory_needed": int(BASELINE + held * self.point_bytes + tiles + self.solve_bytes),
            "memory_budget": self.memory,
            "output_bytes": math.prod(grid.size) * len(self.variables) * np.dtype(self.dtype).itemsize,
            "scratch_bytes": stored * 3 * 8 * len(points) * (points.ndim + len(points.names) + 1),
        }


Planner = Callable[[], tuple[Plan, Callable[[], Identity]]]


def make_plan(
    source: Any,
    grid: Grid | GridRequest | None,
    method: Method | str | None,
    chunks: int | Sequence[int] | None,
    dtype: Any,
    options: Options,
    data_path: str,
) -> tuple[Plan, Callable[[], Identity]]:
    """Check a request, and bring the points and the grid into one CRS. Also returns what identifies the points."""
    if not isinstance(grid, Grid | GridRequest | None):
        raise InputError(f"grid is a {type(grid).__name__}. Give Grid(region, spacing) or Grid.like(dataset).")
    check_choice("data path", data_path, DATA_PATHS)
    method, dtype, request, runner = as_method(method), checked_dtype(dtype), grid or GridRequest(), current_runner()
    memory = runner.memory()
    points, identify = open_input(source, request.crs, data_path, memory, runner)
    if isinstance(request, GridRequest) and request.crs is not None and identify().crs is None:
        raise InputError("--to-crs needs to know the input's coordinate system. Give it with --crs.")
    extent = points.extent
    grid = request.over(extent) if isinstance(request, GridRequest) else request._assuming(extent.crs)
    check_dimensions(extent.ndim, grid.ndim)
    with limits(memory=memory), note_demands() as demands:
        # What decimation leaves is known only in the fit, which checks again.
        method._check(extent if options.decimate is None else replace(extent, count=1), grid)
    _check_overlap(extent, grid)
    _check_strays(points)
    if options.mask is not None and not (isinstance(options.mask, str) and options.mask == "hull"):
        options = replace(options, mask=Polygons.of(options.mask, grid))
    described = {column: points.attributes.get(column, {}) for column in points.names}
    columns = [*described.items(), *layer_columns(options.layers, method, described, grid)]
    names = conventions.variable_names([column for column, _ in columns], grid)
    variables = {
        name: conventions.variable_attributes(column, grid) | attributes
        for name, (column, attributes) in zip(names, columns, strict=True)
    }
    data_path = _choose_path(data_path, points, method, options, memory)
    sizes = memory, runner.worker_threads, max(demands, default=0)
    return Plan(points, method, checked_tiling(grid, chunks), dtype, options, variables, data_path, *sizes), identify


def _choose_path(asked: str, points: Points | ScannedPoints, method: Method, options: Options, memory: int) -> str:
    size = point_bytes(points.ndim, len(points.names))
    if asked == "broadcast" or isinstance(points, Points):
        return "broadcast"
    if asked == "auto" and len(points) <= broadcast_capacity(memory, size):
        return "broadcast"
    if method._is_local or options.decimate is not None:
        return "partitioned"
    if asked == "auto" and len(points) * size <= 0.75 * memory:
        return "broadcast"
    raise InputError(
        f"{format_spec(method)} needs all {len(points):,} points in one worker ({byte_size(len(points) * size)} of "
        f"{byte_size(memory)}), and cannot be partitioned. Use --decimate, or a local method such as local-rbf."
    )


def _attributes(
    given: Method,
    options: dict[str, Any],
    sources: tuple[str, ...],
    names: list[str],
    grid: Grid,
    count: int,
    model: Model | None = None,
) -> dict[str, Any]:
    method = model.method if model else given
    described = conventions.provenance(format_spec(method), method_settings(method) | options, sources, names, grid)
    errors = {"cv_rmse": json.dumps(model.cv_rmse)} if model and model.cv_rmse else {}
    return described | {"points_used": count} | errors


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


def _check_strays(points: Points | ScannedPoints) -> None:
    """A row at (0, 0) stretches the bounds, and with them every length that is derived from the data."""
    coords = points.coords[:: 1 + len(points) // 4000] if isinstance(points, Points) else points.summary.sample
    core = np.diff(np.quantile(coords, [0.05, 0.95], axis=0), axis=0).max()
    if len(coords) >= 20 and 0 < core < points.extent.sides().max() / 200:
        notify("A few points lie very far from all the others, and stretch the bounds. Check for stray coordinates.")
