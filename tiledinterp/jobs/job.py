"""A whole run as one value: which files to read, the grid to make of them, and where to write it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from tiledinterp.cluster.clusters import Cluster
from tiledinterp.core.crs import parse_crs
from tiledinterp.core.notices import Notice, notices_as_json
from tiledinterp.core.settings import OPTIONS
from tiledinterp.engine.batch import Report, preview_store, write_store
from tiledinterp.engine.destination import Destination, allowed_plan
from tiledinterp.engine.plan import Request
from tiledinterp.engine.writing import Progress
from tiledinterp.errors import InputError
from tiledinterp.grid import Grid, GridRequest
from tiledinterp.jobs.delivery import is_store, store_for, working_store
from tiledinterp.jobs.reading import point_stream
from tiledinterp.methods.base import Method
from tiledinterp.methods.registry import as_method
from tiledinterp.steps.covariates import parse_covariates
from tiledinterp.steps.pipeline import Pipeline
from tiledinterp.store.exports import check_export, check_format
from tiledinterp.store.reading import open_grid


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything that ``tiledinterp grid`` takes. The fields before `reading` are keys of a job file."""

    inputs: list[str]
    output: str
    method: str | Method | None = None
    spacing: list[float] | None = None
    region: list[float] | None = None
    registration: str = "node"
    like: str | None = None
    to_crs: str | None = None
    tile: int | None = None
    dtype: str = "float64"
    zarr_format: int = 3
    data_path: str = "auto"
    overwrite: bool = False
    resume: bool = False
    update: bool = False
    cluster: Cluster = field(default_factory=Cluster)
    reading: Mapping[str, Any] = field(default_factory=dict)
    """Values for `settings.READING`."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Values for `settings.OPTIONS`."""
    most_values: int | None = None
    """The largest output that is allowed. The service sets it, and a job file cannot."""

    @property
    def paths(self) -> list[str]:
        """The files that the job names beside its inputs and its output."""
        named = [self.like] if self.like else []
        for option in OPTIONS:
            given = self.options.get(option.name)
            if option.named_paths and given:
                named += parse_covariates(given).values()
            elif option.is_path and given is not None and given not in option.keywords:
                named.append(given)
        return named

    def check(self, *, of_output: bool) -> None:
        """Raise the error that a run would stop with before it computes. `of_output` includes what is there now."""
        request, destination = self._request(), self._destination(working_store(self.output))
        with self.cluster.connect(start=False):
            if not of_output:
                allowed_plan(request, destination)
                return
            self._check_file()
            preview_store(request, destination, strict=True)

    def describe(self) -> dict[str, Any]:
        """Return the plan. This reads the input, but starts no workers and writes nothing."""
        self._check_file()
        with self.cluster.connect(start=False):
            return preview_store(self._request(), self._destination(working_store(self.output)))

    def run(self, shard: tuple[int, int] | None = None, progress: Progress | None = None) -> Report:
        """Read, grid and write."""
        request = self._request()  # this reports bad settings before a cluster starts
        if shard is not None and not is_store(self.output):
            raise InputError(
                "Shards fill a Zarr store. End the output in .zarr, and use `tiledinterp export` afterwards."
            )
        with store_for(self.output, self.overwrite, self.update) as store, self.cluster.connect():
            report = write_store(request, self._destination(store), shard, progress)
        return replace(report, output=self.output)

    def _check_file(self) -> None:
        if not is_store(self.output) and not self.update:  # an update checks the file when it reads it
            check_export(self.output, self.overwrite)

    def _destination(self, store: str) -> Destination:
        exported = None if is_store(self.output) else self.output
        return Destination(
            location=store,
            zarr_format=self.zarr_format,
            overwrite=self.overwrite,
            resume=self.resume,
            update=self.update,
            exported=exported,
            most_values=self.most_values,
        )

    def _grid(self) -> Grid | GridRequest:
        if self.like is None:
            return GridRequest(self.spacing, self.region, self.registration, parse_crs(self.to_crs))
        if any(part is not None for part in (self.spacing, self.region, self.to_crs)) or self.registration != "node":
            raise InputError("--like sets the whole grid. Leave out --spacing, --region, --registration and --to-crs.")
        return Grid.like(open_grid(self.like))

    def _request(self) -> Request:
        stream = point_stream(self.inputs, self.reading)
        kind = None if is_store(self.output) else check_format(self.output, 3 if self.reading.get("z") else 2)
        if kind == "CSV" and self.update:
            raise InputError("A CSV file records no settings, so it cannot be updated. Write .zarr, .tif or .nc.")
        return Request(
            points=stream,
            grid=self._grid(),
            options=Pipeline.of(**self.options),
            method=None if self.method is None else as_method(self.method),
            chunks=self.tile,
            dtype=self.dtype,
            data_path=self.data_path,
        )


def summary_of(report: Report, notices: Sequence[Notice], seconds: float) -> dict[str, Any]:
    """Return what ``--json`` prints after a run, in values that JSON can hold."""
    grid = report.grid
    placed = {"grid": str(grid), "size": grid.size, "spacing": grid.spacing, "region": grid.region}
    return vars(report) | placed | notices_as_json(notices) | {"seconds": seconds}
