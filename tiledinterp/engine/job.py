"""A whole run as one value: which files to read, the grid to make of them, and where to write it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from tiledinterp.crs import parse_crs
from tiledinterp.engine.batch import Report, write_plan
from tiledinterp.engine.clusters import Cluster
from tiledinterp.engine.plan import Options, Planner, make_plan
from tiledinterp.engine.writing import Progress
from tiledinterp.errors import InputError
from tiledinterp.grid import GridRequest
from tiledinterp.methods.base import Method
from tiledinterp.methods.registry import as_method
from tiledinterp.readers.files import scan_points


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything that ``tiledinterp grid`` takes. The fields are also the keys of a job file."""

    inputs: list[str]
    output: str
    method: str | Method | None = None
    spacing: list[float] | None = None
    region: list[float] | None = None
    registration: str = "node"
    x: str | None = None
    y: str | None = None
    z: str | None = None
    values: list[str] | None = None
    weight: str | None = None
    crs: str | None = None
    to_crs: str | None = None
    nodata: list[str] | None = None
    max_distance: float | None = None
    decimate: str | None = None
    clip: bool = False
    layers: list[str] | None = None
    tile: int | None = None
    dtype: str = "float64"
    zarr_format: int = 3
    data_path: str = "auto"
    overwrite: bool = False
    cluster: Cluster = field(default_factory=Cluster)

    def describe(self) -> dict[str, Any]:
        """The plan. It reads the input, but starts no workers and writes nothing."""
        with self.cluster.connect(start=False):
            return self._planner()()[0].describe()

    def run(self, shard: tuple[int, int] | None = None, progress: Progress | None = None) -> Report:
        """Read, grid and write."""
        make = self._planner()  # what is wrong with the settings shows before a cluster starts
        with self.cluster.connect():
            return write_plan(make, self.output, self.zarr_format, self.overwrite, shard, progress)

    def _planner(self) -> Planner:
        if Path(self.output).suffix.lower() != ".zarr":
            raise InputError(f"The output {self.output} must end in .zarr.")
        stream = scan_points(
            self.inputs, self.x, self.y, self.z, self.values, self.crs, weights=self.weight, nodata=self.nodata or ()
        )
        request = GridRequest(self.spacing, self.region, self.registration, parse_crs(self.to_crs))
        options = Options(
            max_distance=self.max_distance, decimate=self.decimate, clip=self.clip, layers=self.layers or ()
        )
        return partial(
            make_plan, stream, request, as_method(self.method), self.tile, self.dtype, options, self.data_path
        )
