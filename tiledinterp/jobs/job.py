"""A whole run as one value: which files to read, the grid to make of them, and where to write it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from tiledinterp.cluster.clusters import Cluster
from tiledinterp.crs import parse_crs
from tiledinterp.engine.batch import Report, write_plan
from tiledinterp.engine.plan import Options, Planner, make_plan
from tiledinterp.engine.writing import Progress
from tiledinterp.errors import InputError
from tiledinterp.grid import GridRequest
from tiledinterp.jobs.delivery import is_store, store_for
from tiledinterp.methods.base import Method
from tiledinterp.methods.registry import as_method
from tiledinterp.readers.files import scan_points
from tiledinterp.readers.table import FORMAT_OPTIONS
from tiledinterp.store.exports import check_export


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
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    table: str | None = None
    classes: list[int] | None = None
    max_distance: float | None = None
    decimate: str | None = None
    clip: bool = False
    mask: str | None = None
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
        if shard is not None and not is_store(self.output):
            raise InputError(
                "Shards fill a Zarr store. End the output in .zarr, and use `tiledinterp export` afterwards."
            )
        with store_for(self.output, self.overwrite) as store, self.cluster.connect():
            report = write_plan(make, store, self.zarr_format, self.overwrite, shard, progress)
        return replace(report, output=self.output)

    def _planner(self) -> Planner:
        reading = {name: getattr(self, name) for name in ("x", "y", "z", "values", "crs", "nodata", *FORMAT_OPTIONS)}
        stream = scan_points(self.inputs, weights=self.weight, **reading)
        if not is_store(self.output):
            check_export(self.output, self.overwrite, 3 if self.z else 2)
        request = GridRequest(self.spacing, self.region, self.registration, parse_crs(self.to_crs))
        options = Options(
            max_distance=self.max_distance,
            decimate=self.decimate,
            clip=self.clip,
            mask=self.mask,
            layers=self.layers or (),
        )
        return partial(
            make_plan, stream, request, as_method(self.method), self.tile, self.dtype, options, self.data_path
        )
