"""The grid as a lazy xarray Dataset."""

from __future__ import annotations

import atexit
import logging
import os
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np
import xarray

from tiledinterp.cluster.checks import Check, call_checked, own_software
from tiledinterp.cluster.keeping import ClusterResult, OwnedClusterResult
from tiledinterp.cluster.runner import Runner, current_runner, is_on_worker, runner_within_task
from tiledinterp.core.hosts import this_host
from tiledinterp.core.notices import Notice, collect_notices
from tiledinterp.core.progress import watching
from tiledinterp.core.resources import limits, parse_memory
from tiledinterp.engine.announcer import Announcer
from tiledinterp.engine.arrays import chunk_array, grid_coordinates, stack_coordinates, tile_array
from tiledinterp.engine.batch import plan_facts
from tiledinterp.engine.gridder import Gridder, PreparedPoints
from tiledinterp.engine.journal import KEY, Handle, Journal, Reporter, as_entry
from tiledinterp.engine.plan import Plan, Request, make_plan
from tiledinterp.engine.stacked import AnyGridder, StackedGridder
from tiledinterp.folders import Folder, open_folder
from tiledinterp.folders.locations import Location, check_output_location
from tiledinterp.folders.sharing import SharedFolder
from tiledinterp.partition.spill import Scratch

if TYPE_CHECKING:
    from tiledinterp.grid import Grid
    from tiledinterp.methods.base import Method

_SHORT_SERIES = 12  # steps, which are fitted together so that one notice can speak for them all


def interpolate(
    points: Any,
    grid: Grid | None = None,
    method: Method | str | None = None,
    chunks: int | Sequence[int] | None = None,
    dtype: Any = "float64",
    max_distance: float | None = None,
    *,
    decimate: str | None = None,
    clip: bool = False,
    mask: Any = None,
    layers: Sequence[str] = (),
    bounds: tuple[float | None, float | None] | None = None,
    kinds: Mapping[str, str] | None = None,
    covariates: Mapping[str, Any] | None = None,
    level: bool = False,
    barriers: Any = None,
    memory: str | int | None = None,
    data_path: str = "auto",
    scratch: str | os.PathLike[str] | None = None,
) -> xarray.Dataset:
    """Grid `points` lazily. Nothing is fitted or evaluated until the result is computed.

    It is computed on the active Dask client, or else on threads. Notices of the fit are given then. The
    fit is done once, and kept for as long as the Dataset and the client last. Of a series only the settings are kept,
    and each computation fits the time steps that it needs.

    Parameters
    ----------
    points : Points, or what `scan_points` takes or returns, or a Model
        They are reprojected if the grid has another CRS. Files are read or scanned at once, for their bounds. A `Model`
        is gridded without another fit, so it takes no `method`, `decimate`, `kinds`, `level` or `barriers`.
    grid : Grid, optional
        By default `Grid.covering(points)`, or that of the first covariate, or that which a model was fitted for.
    method : Method or spec, optional
        Such as ``Shepard(power=3)`` or ``"shepard:power=3"``. By default `Auto`.
    chunks : int, or one per axis (x, y, z), optional
        The edge of a tile, in nodes. It does not affect the values.
    dtype : "float64" or "float32"
        The type of the result. The arithmetic is always float64.
    max_distance : float, optional
        Nodes farther than this from every sample are NaN. In the grid's units, or metres if those are degrees.
    decimate : "mean" or "median", optional
        First reduce the samples to one per cell; see `decimate`.
    clip : bool
        Limit the grid to the range of the data.
    mask : "hull", a polygon file, or a Shapely polygon in the grid's CRS, optional
        Nodes outside the points' convex hull, or the polygons, are NaN.
    layers : list of "error", "strike", "distance" and "count"
        Add variables: each column's standard error and its strike (for `Auto` and the RBF methods), the distance to
        the nearest sample, and the number of samples in each cell.
    bounds : (lowest, highest), optional
        The grid stays within these, in the values' unit. None leaves an end open: ``(0, None)``.
    kinds : mapping of columns to "direction", "axis", "class" or "number", optional
        A direction wraps at 360 degrees, and an axis, such as a strike, at 180. Both are in radians if the column's
        unit says so. A class, given as codes or text, is never blended; text becomes codes from 0, which the CF
        attributes ``flag_values`` and ``flag_meanings`` explain.
    covariates : mapping of names to rasters, optional
        What explains a part of the values, such as ``{"elevation": "dem.tif"}``: a DataArray, or the path of a raster
        that GDAL or xarray opens, in any CRS. At the samples it is taken from the points' column of that name, or else
        from the raster. Where a raster is empty, the grid is NaN.
    level : bool
        First remove an offset from each of the points' `groups`, such as flight lines, so that they agree where they
        cross. `group_offsets` lists them.
    barriers : a vector file in any CRS, or Shapely lines and polygons in the grid's CRS, optional
        Faults or shorelines: values do not cross the lines, or the outlines of the polygons. An area that they close
        off from all samples is NaN. For `Auto`, `LocalRBF`, `Inverse` and the weighted means, in 2-D.
    memory : size such as "2GB", optional
        The budget of each worker. By default its own limit, or the machine's memory.
    data_path : "auto", "broadcast" or "partitioned"
        Whether every worker holds all points, or they are sorted into buckets on storage. The grid is the same.
    scratch : path or s3:// URL, optional
        Where partitioned points are kept, until this process ends. All workers must share it.

    Returns
    -------
    xarray.Dataset
        A variable (z, y, x) for each value column, with NaN at empty nodes. Points with labels in `by` add leading
        dimensions, such as (time, y, x). Each variable's attribute "kind" says what it is. The settings that the fit
        resolves are not among the attributes: ``dataset.tiledinterp.report()`` has those, and the notices.

    Examples
    --------
    >>> import tiledinterp as ti
    >>> points = ti.Points([[0, 0], [4, 0]], {"depth": [4, 8]})
    >>> dataset = ti.interpolate(points, ti.Grid((0, 4, 0, 0), spacing=2), "shepard", layers=["distance"])
    >>> dataset.depth.values, dataset.distance.values
    (array([[4., 6., 8.]]), array([[0., 2., 0.]]))
    """
    request = Request.of(locals())  # this takes the points, the grid, the method and every option by name
    with limits(memory=None if memory is None else parse_memory(memory)), collect_notices(forward=True) as notices:
        plan, _ = make_plan(request)
    return _lazy_dataset(plan, scratch, notices)


def _lazy_dataset(plan: Plan, scratch: str | os.PathLike[str] | None, notices: list[Notice]) -> xarray.Dataset:
    """Build the graph: one task fits the gridder, and the task of each tile depends on that one.

    For a series that task only chooses the settings, and a task for each chunk of steps comes between.
    """
    token = uuid.uuid4().hex
    working, checks = None, [own_software().check]
    if plan.data_path == "partitioned":
        working, shared = _temporary_scratch(plan, scratch, token)
        current_runner().check_workers(shared.check_writable)
        checks.append(shared.check_writable)
    fit = _Fit(plan, working, checks, OwnedClusterResult(f"fitted-{token}"), Reporter(token))
    journal = Journal(token, plan_facts(plan), notices, fit=weakref.WeakMethod(fit.entry))
    gridder = dask.delayed(fit, name=f"plan-{token}", traverse=False)(dask_key_name=f"fit-{token}")
    if plan.tiling.stack:
        gridder = chunk_array(_fit_chunk, gridder, plan.tiling.stack, f"steps-{token}")
    stack = tile_array(
        _tile, gridder, tiling=plan.tiling, layers=len(plan.variables), dtype=plan.dtype, name=f"tile-{token}"
    )

    variables = {}
    for layer, (name, attributes) in enumerate(plan.variable_attributes.items()):
        variables[name] = (plan.tiling.dims, stack[layer], attributes)
    coordinates = stack_coordinates(plan.tiling.stack) | grid_coordinates(plan.grid, plan.points.axis_attributes)
    attributes = plan.provenance.attributes(plan.model)
    del attributes["variables"]  # a Dataset keeps their order itself, and SciPy's NetCDF writer reserves this name
    dataset = xarray.Dataset(variables, coordinates, attributes)
    dataset.encoding[KEY] = Handle.of(journal)
    return dataset


def _temporary_scratch(plan: Plan, location: Location | None, token: str) -> tuple[Scratch, SharedFolder]:
    """Return a place for working files, which is cleared when this process ends, and the check that it is shared."""
    check_output_location(location := location or tempfile.gettempdir())
    scratch = Scratch(open_folder(location), prefix=f"tiledinterp-{token}", capacity=plan.capacity, runner=Runner())
    way_out = "Give interpolate a folder that all workers share, or an s3:// URL, as scratch=..."
    shared = SharedFolder(scratch.folder, f"{scratch.prefix}.owner", "The scratch folder", way_out)
    scratch.folder.write(shared.marker, this_host().encode())
    atexit.register(_clear, scratch.folder, [shared.marker, scratch.prefix])
    return scratch, shared


def _clear(folder: Folder, keys: list[str]) -> None:
    try:
        for key in keys:
            folder.remove(key)
    except OSError as error:
        logging.getLogger("tiledinterp").warning(f"Working files stay in {folder}/{key}: {error}")


class _Fitted(NamedTuple):
    """What every tile depends on."""

    gridder: Any
    """A `Gridder`, or for a series first a `StackedGridder` and then a `FittedChunk`."""
    announcer: Announcer
    checks: Sequence[Check]
    """What a worker must pass. No client watches a lazy Dataset being computed, so each task checks for itself."""
    entry: dict[str, Any]
    """What the fit has told the Dataset's journal."""


class _Fit:
    """The task that fits. It does so once: a cluster keeps its result, and on threads it remembers that itself."""

    def __init__(
        self, plan: Plan, scratch: Scratch | None, checks: Sequence[Check], kept: ClusterResult, reporter: Reporter
    ) -> None:
        self._plan = plan
        self._scratch = scratch
        self._checks = checks
        self._kept = kept
        self._reporter = reporter
        self._lock = threading.Lock()
        self._fitted: _Fitted | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fit, (self._plan, self._scratch, self._checks, self._kept, self._reporter)

    def __call__(self) -> _Fitted:
        if is_on_worker():
            return call_checked(self._checks, self._kept.result, partial(call_checked, self._checks, self._fit))
        with self._lock:
            if self._fitted is None:
                self._fitted = self._fit()
            return self._fitted

    def entry(self) -> dict[str, Any]:
        """Fit now, unless that has been done, and return the journal's entry about it."""
        name = uuid.uuid4().hex
        fitted = dask.delayed(self, name=f"plan-{name}", traverse=False)(dask_key_name=f"fit-{name}")
        return dask.delayed(_entry, name=f"entry-{name}")(fitted).compute()

    def _fit(self) -> _Fitted:
        plan, send, started = self._plan, self._reporter.sender(), time.perf_counter()
        with watching("Fitting", show=lambda text: send({"stage": text})):
            if self._scratch is None:
                gridder = _fit_gridder(plan, scratch=None)
            else:
                with runner_within_task(self._checks) as runner:
                    gridder = _fit_gridder(plan, replace(self._scratch, runner=runner))
        entry = {"attributes": plan.provenance.attributes(gridder.model), "seconds": time.perf_counter() - started}
        send(entry := entry | as_entry(gridder.notices))
        given = {*plan.notices, *(plan.model.notices if plan.model else ())}
        announcer = Announcer(plan.expectations, len(plan.tiling), given, plan.hidden_notices, self._reporter)
        announcer.announce(gridder.notices)
        return _Fitted(gridder, announcer, self._checks, entry)


def _entry(fitted: _Fitted) -> dict[str, Any]:
    return fitted.entry


def _fit_gridder(plan: Plan, scratch: Scratch | None) -> AnyGridder:
    return (
        StackedGridder.fit(plan, scratch, most_at_once=_SHORT_SERIES)
        if plan.tiling.stack
        else Gridder.fit(plan, PreparedPoints.of(plan, scratch))
    )


def _fit_chunk(fitted: _Fitted, number: int) -> _Fitted:
    series: StackedGridder = fitted.gridder
    with runner_within_task(fitted.checks) if series.rows.is_on_storage(number) else nullcontext() as runner:
        chunk = call_checked(fitted.checks, series.chunk, number, runner)
    with collect_notices() as notices:
        series.plan.series.merge_notices(chunk.notices)
    fitted.announcer.announce(notices, of_steps=True)
    return fitted._replace(gridder=chunk)


def _tile(fitted: _Fitted, *axes: np.ndarray) -> np.ndarray:
    with collect_notices() as notices:
        values = call_checked(fitted.checks, fitted.gridder.tile, axes)
        fitted.announcer.review(axes, values)
    fitted.announcer.announce(notices)
    return values
