"""A whole run as one value: which files to read, the grid to make of them, and where to write it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from tiledinterp.crs import parse_crs
from tiledinterp.engine.batch import Report, to_zarr
from tiledinterp.engine.clusters import Cluster
from tiledinterp.engine.plan import Options
from tiledinterp.errors import InputError
from tiledinterp.grid import Grid, check_dimensions, default_spacing
from tiledinterp.methods.base import Method
from tiledinterp.points import Points
from tiledinterp.readers.files import expand_paths, load_points
from tiledinterp.readers.table import ReadOptions


@dataclass(frozen=True, kw_only=True)
class GridRequest:
    """A grid of which the parts that are left out follow from the data."""

    spacing: tuple[float, ...] | None = None
    region: tuple[float, ...] | None = None
    registration: str = "node"
    crs: str | None = None

    def over(self, points: Points) -> Grid:
        """The grid for `points`, which are in the grid's CRS."""
        spacing = self.spacing[0] if self.spacing and len(self.spacing) == 1 else self.spacing
        if self.region is None:
            return Grid.covering(points, spacing, self.registration)
        check_dimensions(points.ndim, (len(self.region) + 1) // 2)
        spacing = default_spacing(points.extent) if spacing is None else spacing
        return Grid(self.region, spacing, self.registration, points.crs)


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything that ``tiledinterp grid`` takes."""

    inputs: list[str]
    output: str
    method: Method
    reading: ReadOptions = field(default_factory=ReadOptions)
    grid: GridRequest = field(default_factory=GridRequest)
    options: Options = field(default_factory=Options)
    cluster: Cluster = field(default_factory=Cluster)
    tile: int | None = None
    dtype: str = "float64"
    zarr_format: int = 3
    overwrite: bool = False

    def run(self, progress: Callable[[int, int], None] | None = None) -> tuple[Grid, Report]:
        """Read, grid and write."""
        if Path(self.output).suffix.lower() != ".zarr":
            raise InputError(f"The output {self.output} must end in .zarr.")
        target = parse_crs(self.grid.crs)
        points = load_points(expand_paths(self.inputs), self.reading)
        if target is not None and points.crs is None:
            raise InputError("--to-crs needs to know the input's coordinate system. Give it with --crs.")
        points = points.to_crs(target)
        grid = self.grid.over(points)
        with self.cluster.connect():
            return grid, to_zarr(
                points,
                grid,
                self.method,
                self.output,
                self.tile,
                self.dtype,
                **vars(self.options),
                zarr_format=self.zarr_format,
                overwrite=self.overwrite,
                progress=progress,
            )
