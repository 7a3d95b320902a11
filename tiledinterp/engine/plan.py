"""Everything about a run that can be settled, and refused, before any of it is computed."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any

import numpy as np

from tiledinterp.cluster.runner import current_runner
from tiledinterp.core.crs import same_crs
from tiledinterp.core.drops import NoPointsError
from tiledinterp.core.notices import Notice, collect_notices, hidden_kinds
from tiledinterp.core.resources import fits_memory, limits, note_demands
from tiledinterp.core.settings import OPTIONS
from tiledinterp.core.variables import Variable
from tiledinterp.engine.models import other_grid, unpacked
from tiledinterp.engine.provenance import Provenance
from tiledinterp.engine.review import Expectation, review_placement
from tiledinterp.engine.settling import settled
from tiledinterp.engine.shortcuts import summing_for, window_for
from tiledinterp.errors import InputError, byte_size, check_choice
from tiledinterp.fitting.sequence import check_method
from tiledinterp.fitting.specs import format_spec
from tiledinterp.fitting.traits import note_files, traits_of
from tiledinterp.folders.sightings import check_present
from tiledinterp.grid import Grid, GridRequest, assume_crs, check_dimensions
from tiledinterp.methods.base import Method, Model, without_points
from tiledinterp.methods.registry import as_method
from tiledinterp.partition.capacity import BASELINE, broadcast_capacity, point_bytes, thread_capacity
from tiledinterp.partition.inputs import DATA_PATHS, Input, as_input, check_reprojected, is_summed, open_input
from tiledinterp.partition.spill import to_table
from tiledinterp.readers.source import Source
from tiledinterp.readers.window import OUTSIDE
from tiledinterp.series.splitting import Series
from tiledinterp.series.stack import Stack
from tiledinterp.spatial.footprint import Footprint
from tiledinterp.spatial.occupancy import share_left
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.pipeline import Pipeline
from tiledinterp.store import conventions
from tiledinterp.store.tiling import Tiling

_MAX_TILE_BYTES = 2**31 - 2**20  # the limit of Zarr's codecs
_MAX_TILES = 10**7
_NODE_BYTES = 100  # of a tile at work: positions, their tree and their sums
_VALUE_BYTES = 24  # of a tile at work: each value as computed, as finished and as compressed


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a user asks for, not yet checked. `interpolate` documents the fields."""

    points: Any
    grid: Grid | GridRequest | None
    method: Method | str | None
    chunks: int | Sequence[int] | None
    dtype: Any
    data_path: str
    options: Pipeline
    reads_all: bool = False
    """Whether even the files that lie outside the region are read."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Request:
        """Pick the request from the `arguments` of a call, which must name every field and every option."""
        options = Pipeline.of(**{option.name: arguments[option.name] for option in OPTIONS})
        given = [own.name for own in fields(cls) if own.name not in ("options", "reads_all")]
        return cls(**{name: arguments[name] for name in given}, options=options)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """A checked run. The points are in the grid's CRS."""

    points: PointSet
    points_dropped: int
    method: Method
    tiling: Tiling
    series: Series
    dtype: str
    options: Pipeline
    variables: dict[str, Variable]
    """The variables of the output, by the names that they are stored under."""
    data_path: str
    """Either "broadcast" or "partitioned"."""
    memory: int
    """The budget of one worker, in bytes."""
    threads: int
    """The number of threads of one worker."""
    solve_bytes: float
    notices: tuple[Notice, ...]
    """The notices of the checks, which the fit may give again."""
    hidden_notices: frozenset[str]
    """The kinds of notice that the user was hiding when the plan was made."""
    model: Model | None = None
    """The model, if the user has fitted it already."""
    fitted_for: Grid | None = None
    """The grid on which that model is defined, if it is not this one."""

    @property
    def grid(self) -> Grid:
        return self.tiling.grid

    @property
    def variable_attributes(self) -> dict[str, dict[str, Any]]:
        return {
            name: conventions.variable_attributes(variable.name, self.grid) | variable.attributes()
            for name, variable in self.variables.items()
        }

    @property
    def step_counts(self) -> dict[str, int]:
        return dict(zip(self.tiling.stack.dims, self.tiling.stack.shape, strict=True))

    @property
    def point_bytes(self) -> int:
        return _point_bytes(self.points)

    @property
    def capacity(self) -> int:
        """How many points one thread may hold on the partitioned path."""
        return thread_capacity(self.memory, self.threads, self.point_bytes)

    @property
    def expectations(self) -> tuple[Expectation, ...]:
        return Expectation.of_each(self.points, self.variables.values())

    @property
    def provenance(self) -> Provenance:
        return Provenance(
            method=self.method,
            options=self.options.settings,
            versions=self.options.versions,
            sources=self.points.sources,
            variables=list(self.variables),
            grid=self.grid,
            points_used=len(self.points),
        )

    def describe(self) -> dict[str, Any]:
        """Return what ``--dry-run`` prints. The sizes are estimates, in bytes."""
        grid = self.grid
        return {
            "points_used": len(self.points),
            "points_dropped": self.points_dropped,
            "grid": str(grid),
            "size": grid.size,
            "spacing": grid.spacing,
            "region": grid.region,
            "steps": self.step_counts,
            "method": format_spec(self.method),
            "tile": self.tiling.tile_shape[::-1],
            "tiles_total": len(self.tiling),
            "tiles_computed": 0,
            "data_path": self.data_path,
            "memory_needed": self._worker_bytes(),
            "memory_budget": self.memory,
            "output_bytes": self.output_bytes,
            "scratch_bytes": self.scratch_bytes(cache(partial(share_left, self.points))),
        }

    def _worker_bytes(self) -> int:
        held = len(self.points)
        if self.data_path == "partitioned":
            shards = math.ceil(held / self.capacity)  # of equal size
            held = min(held, self.threads * math.ceil(held / shards))
        points = held * self.point_bytes * traits_of(self.method).memory_share
        layers = len(self.variables) * math.prod(self.tiling.stack.chunk_shape)
        tile = math.prod(self.tiling.tile_shape) * (_NODE_BYTES + _VALUE_BYTES * layers)
        return int(BASELINE + points + self.threads * tile + self.solve_bytes)

    @property
    def output_bytes(self) -> int:
        """The size of the output before compression."""
        return math.prod(self.tiling.shape) * len(self.variables) * np.dtype(self.dtype).itemsize

    def scratch_bytes(self, share_left: Callable[[Grid], float]) -> int:
        """Estimate the size of the working files. `Footprint` documents `share_left`."""
        if self.data_path == "broadcast" or is_summed(self.points):
            return 0
        row_numbers = to_table(self.points.preview).shape[1]
        footprint = Footprint(points=self.points, share_left=share_left, row_numbers=row_numbers)
        if self.tiling.stack:
            footprint.copied("in steps")
        footprint = self.options.note_files(footprint, self.grid)
        if traits_of(self.method).reads_storage(int(footprint.share * len(self.points))):
            note_files(self.method, footprint.less_covariates(), self.grid)
        return footprint.bytes


def make_plan(request: Request) -> tuple[Plan, Input]:
    """Check a request, and bring the points and the grid into one CRS. Also return the input as opened."""
    if isinstance(model := request.points, Model):
        points, grid = unpacked(model, request.grid, request.method, request.options)
        plan, opened = _make_plan(replace(request, points=points, grid=grid, method=model.method))
        fitted_for = other_grid(model, plan.grid)
        return replace(plan, model=settled(without_points(model), model.names), fitted_for=fitted_for), opened
    return _make_plan(request)


def _make_plan(request: Request) -> tuple[Plan, Input]:
    covariates = request.options.covariates
    wanted = _checked_grid(request.grid)
    like = _grid_to_follow(wanted, covariates.grid)
    check_choice("data path", request.data_path, DATA_PATHS)
    method = as_method(request.method)
    dtype = checked_dtype(request.dtype)

    runner = current_runner()
    memory = runner.memory()
    if covariates.files:
        runner.check_workers(partial(check_present, covariates.files))
    source = as_input(request.points, covariates.names, levelled="level" in request.options.steps)
    if isinstance(source, Source) and not request.reads_all:
        source = source.within(window_for(wanted, method, request.options))
    summing = summing_for(wanted, method, request.options)
    try:
        opened = open_input(
            source, crs=(like or wanted).crs, data_path=request.data_path, memory=memory, runner=runner, summing=summing
        )
    except NoPointsError as error:
        if OUTSIDE not in error.dropped:
            raise
        return _make_plan(replace(request, reads_all=True))  # an empty grid needs the columns and the CRS too
    points = opened.points
    grid = _settle_grid(like if like and like.ndim == points.ndim else wanted, opened)

    with limits(memory=memory):
        with collect_notices(forward=True) as notices:
            series = Series.of(points)
            solve_bytes = _check_method(method, points, grid, request.options)
            review_placement(points, grid)
            options, points = request.options.planned(points, grid, method)
        variables, stack = _name_arrays(options.variables(points, method), series.stack, grid)
        plan = Plan(
            points=points,
            points_dropped=sum(opened.points.dropped.values()) + len(opened.points) - len(points),
            series=series,
            method=method,
            options=options,
            variables=variables,
            data_path=_choose_path(request.data_path, points, method, options, series, memory),
            tiling=checked_tiling(grid, request.chunks, stack),
            dtype=dtype,
            memory=memory,
            threads=runner.worker_threads,
            solve_bytes=solve_bytes,
            notices=tuple(notices),
            hidden_notices=hidden_kinds(),
        )
    return plan, opened


def checked_dtype(dtype: Any) -> str:
    """Return the name of `dtype`, which must be a floating-point type that a grid can have."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    check_choice("dtype", name, ("float64", "float32"))
    return name


def checked_tiling(grid: Grid, chunks: int | Sequence[int] | None, stack: Stack | None = None) -> Tiling:
    """Cut the grid into tiles, and refuse tiles that are too large to store or too many to schedule."""
    tiling = Tiling.of(grid, chunks, stack)
    if (size := 8 * math.prod(tiling.tile_shape)) > _MAX_TILE_BYTES:
        raise InputError(f"A tile would take {byte_size(size)}; the limit is 2 GB. Use a smaller --tile (chunks).")
    if len(tiling) > _MAX_TILES:
        raise InputError(f"There would be {len(tiling):,} tiles; the limit is {_MAX_TILES:,}. Use a larger --tile.")
    return tiling


def _checked_grid(grid: Any) -> Grid | GridRequest:
    if grid is None:
        return GridRequest()
    if not isinstance(grid, Grid | GridRequest):
        raise InputError(f"grid is a {type(grid).__name__}. Give Grid(region, spacing) or Grid.like(dataset).")
    return grid


def _grid_to_follow(wanted: Grid | GridRequest, raster: Grid | None) -> Grid | None:
    """Return the grid of a covariate's `raster`, unless the user has asked for something else."""
    if raster is None or isinstance(wanted, Grid) or wanted.spacing is not None or wanted.region is not None:
        return None
    if wanted.crs is not None and not same_crs(wanted.crs, raster.crs):
        return None
    if wanted.registration == "cell" and raster.registration == "node":  # the same nodes, as centres of cells
        margins = np.repeat(raster.spacing, 2) * np.tile([-0.5, 0.5], raster.ndim)
        return Grid((raster.region + margins).tolist(), raster.spacing, "cell", raster.crs)
    return raster


def _settle_grid(wanted: Grid | GridRequest, opened: Input) -> Grid:
    """Make the grid, taking from the points whatever the user has left open."""
    points = opened.points
    if isinstance(wanted, Grid):
        grid = assume_crs(wanted, points.crs)
    else:
        if wanted.crs is not None:
            check_reprojected(opened)
        grid = wanted.around(points.survey, points.extent)
    check_dimensions(points.ndim, grid.ndim)
    return grid


def _check_method(method: Method, points: PointSet, grid: Grid, options: Pipeline) -> float:
    """Refuse a method that could never work here. Returns the bytes that its solve will take."""
    extent = points.extent
    if options.thins or points.by_names:  # what is left is known only in the fit, which checks again
        extent = replace(extent, count=1)
    with note_demands() as demands:
        check_method(method, extent, grid)
    return max(demands, default=0)


def _name_arrays(variables: list[Variable], stack: Stack, grid: Grid) -> tuple[dict[str, Variable], Stack]:
    """Give the variables and the leading dimensions names that every format accepts."""
    names = conventions.variable_names([*(variable.name for variable in variables), *stack.dims], grid)
    return dict(zip(names, variables, strict=False)), replace(stack, dims=tuple(names[len(variables) :]))


def _point_bytes(points: PointSet) -> int:
    return point_bytes(points.ndim, len(points.names) + len(points.covariate_names) + len(points.by_names))


def _choose_path(asked: str, points: PointSet, method: Method, options: Pipeline, series: Series, memory: int) -> str:
    """Choose the data path. On either, a method that cannot read from storage needs one map's points in memory."""
    size = _point_bytes(points)
    if (
        asked == "broadcast"
        or points.in_memory
        or (asked == "auto" and len(points) <= broadcast_capacity(memory, size) and not is_summed(points))
    ):
        return "broadcast"
    in_a_map = math.ceil(len(points) / series.stack.size)  # on average; the fit checks each time step
    if traits_of(method).reads_storage(in_a_map) or options.thins:
        return "partitioned"
    if fits_memory(in_a_map * size):
        return "broadcast" if asked == "auto" and in_a_map == len(points) else "partitioned"
    raise InputError(
        f"{format_spec(method)} needs all {in_a_map:,} points of a map in one worker ({byte_size(in_a_map * size)} of "
        f"{byte_size(memory)}), and cannot be partitioned. Use --decimate, or a local method such as local-rbf."
    )
