"""The grid as a Zarr store, which the workers fill tile by tile."""

from __future__ import annotations

import json
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from tiledinterp.cluster.runner import current_runner
from tiledinterp.core.notices import Notice, collect_notices, notify
from tiledinterp.core.resources import limits, parse_memory
from tiledinterp.engine.disk_space import check_disk_space
from tiledinterp.engine.fingerprint import fingerprint
from tiledinterp.engine.plan import Plan, Request, checked_tiling, make_plan
from tiledinterp.engine.writing import Progress, Writer
from tiledinterp.errors import InputError
from tiledinterp.folders import is_url, open_folder
from tiledinterp.folders.locations import check_output_location
from tiledinterp.grid import Grid, GridRequest
from tiledinterp.partition.identity import Identity
from tiledinterp.store.exports import staging_copies
from tiledinterp.store.grid_store import FORMAT_VERSION, GridStore, Record

if TYPE_CHECKING:
    from tiledinterp.methods.base import Method

_THE_ONLY_SHARD = (0, 1)


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a run of `to_zarr` did.

    Parameters
    ----------
    output : str
        The location of the store.
    grid : Grid
        The grid that was made.
    method : str
        A spec with every automatic setting resolved. It reproduces the grid.
    cv_rmse : dict
        The cross-validated error of each column, in its unit, if `Auto` chose the method.
    data_path : str
        Either "broadcast" or "partitioned".
    points_used, points_dropped, tiles_total, tiles_computed : int
        `tiles_computed` counts only this run, and not the tiles that an earlier one stored.
    complete : bool
        Whether every tile is stored.
    value_range : dict
        The lowest and highest stored value of each variable, or None if it is all NaN.
    notices : tuple of Notice
        What the run reported.
    seconds : float
        How long the run took.
    steps : dict
        The length of each leading dimension.
    covariates : dict
        The effects of the covariates, as in `Model.effects`. For time steps, each figure is the median.

    Examples
    --------
    >>> import tempfile, tiledinterp as ti
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report = ti.to_zarr(ti.Points([0, 2], [4, 8]), ti.Grid((0, 2), 1), "nearest", f"{folder}/a.zarr")
    >>> report.complete, report.value_range
    (True, {'value': (4.0, 8.0)})
    """

    output: str
    grid: Grid
    method: str
    cv_rmse: dict[str, float]
    data_path: str
    points_used: int
    points_dropped: int
    tiles_total: int
    tiles_computed: int
    complete: bool
    value_range: dict[str, tuple[float, float] | None]
    notices: tuple[Notice, ...]
    seconds: float
    steps: dict[str, int] = field(default_factory=dict)
    covariates: dict[str, dict[str, dict[str, float | None]]] = field(default_factory=dict)


def to_zarr(
    points: Any,
    grid: Grid | None = None,
    method: Method | str | None = None,
    store: str | os.PathLike[str] | None = None,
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
    zarr_format: int = 3,
    overwrite: bool = False,
    resume: bool = False,
    shard: tuple[int, int] | None = None,
    memory: str | int | None = None,
    data_path: str = "auto",
    progress: Callable[[int, int], None] | None = None,
) -> Report:
    """Grid `points` into a Zarr store, on the active Dask client or else on threads.

    Running the same job again computes only the tiles that are missing.

    Parameters
    ----------
    points, grid, method, chunks, dtype, max_distance, decimate, clip, mask, layers
        As for `interpolate`.
    bounds, kinds, covariates, level, barriers, memory, data_path
        As for `interpolate`.
    store : path, or s3:// URL
        Every worker must be able to write there.
    zarr_format : 3 or 2
        GDAL up to 3.10 reads only format 2.
    overwrite : bool
        Replace a store that tiledinterp wrote. Anything else is never replaced.
    resume : bool
        With `overwrite`: go on with a store of this very job, and replace only that of another.
    shard : (i, n), optional
        Compute only part i of n, counting from 0. The parts may run in any order, or all at once.
    progress : function, optional
        Called with the numbers of tiles done and in all.

    Examples
    --------
    >>> import tempfile, tiledinterp as ti
    >>> job = ti.Points([[0, 0], [2, 2]], [4, 8]), ti.Grid((0, 2, 0, 2), spacing=1), "shepard"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [ti.to_zarr(*job, store=f"{folder}/a.zarr", chunks=2).tiles_computed for run in (1, 2)]
    [4, 0]
    """
    if store is None:
        raise InputError('to_zarr needs a store to write, such as store="out.zarr".')
    request = Request.of(locals())  # this takes the points, the grid, the method and every option by name
    with limits(memory=None if memory is None else parse_memory(memory)):
        output = Destination(location=os.fspath(store), zarr_format=zarr_format, overwrite=overwrite, resume=resume)
        return write_store(request, output, shard, progress)


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where and how a run writes its store. `to_zarr` documents the settings."""

    location: str
    zarr_format: int
    overwrite: bool
    resume: bool
    exported: str | None = None
    """The file that the store will be exported to, if any."""
    most_values: int | None = None
    """The largest output that is allowed, counted over all nodes, steps and variables."""


def write_store(
    request: Request, output: Destination, shard: tuple[int, int] | None, progress: Progress | None
) -> Report:
    """Make a plan and carry it out."""
    started = time.perf_counter()
    _check_writing(output, shard)
    existing = GridStore.check_location(open_folder(output.location))  # before a long read

    with collect_notices(forward=True) as notices:
        plan, identify = allowed_plan(request, output)
        plan, store, is_resumed = _store_for(plan, request, identify(), output, existing)
        if missing_share := 1 - store.done().mean() if is_resumed else 1:
            check_disk_space(plan, store.folder, missing_share, copies=staging_copies(output.exported))
        overwrite = output.overwrite and not is_resumed
        writer = Writer(plan=plan, store=store, runner=current_runner(), overwrite=overwrite, progress=progress)
        writer.run(shard or _THE_ONLY_SHARD)

        complete, value_range = store.is_complete(), store.value_range()
        for expectation, span in zip(plan.expectations, value_range.values(), strict=False):
            if span or complete:
                expectation.review(span)

    attributes = store.attributes()
    return Report(
        output=output.location,
        grid=plan.grid,
        method=attributes["method"],
        cv_rmse=json.loads(attributes.get("cv_rmse", "{}")),
        data_path=plan.data_path,
        points_used=len(plan.points),
        points_dropped=plan.points_dropped,
        tiles_total=len(plan.tiling),
        tiles_computed=writer.computed,
        complete=complete,
        value_range=value_range,
        notices=tuple(notices),
        steps=plan.step_counts,
        covariates=json.loads(attributes.get("covariates", "{}")),
        seconds=time.perf_counter() - started,
    )


def allowed_plan(request: Request, output: Destination) -> tuple[Plan, Callable[[], Identity]]:
    """Do what `make_plan` does, and refuse a grid that is larger than the `output` allows."""
    plan, identify = make_plan(request)
    values = math.prod(plan.tiling.shape) * len(plan.variables)
    if output.most_values is not None and values > output.most_values:
        raise InputError(
            f"The grid of {plan.grid} would hold {values:,} values in all, but the limit is {output.most_values:,}. "
            "Use a larger spacing or a smaller region."
        )
    return plan, identify


def preview_store(request: Request, output: Destination, *, strict: bool = False) -> dict[str, Any]:
    """Describe the plan that `write_store` would carry out, with the number of tiles that are stored already.

    Unless `strict`, a refusal at the output becomes a notice, and object storage is not checked, since that would need
    credentials.
    """
    if strict:
        _check_writing(output, None)
    (plan, identify), stored = allowed_plan(request, output), 0
    try:
        if strict or not is_url(output.location):
            existing = GridStore.check_location(open_folder(output.location))
            plan, store, is_resumed = _store_for(plan, request, identify(), output, existing)
            if is_resumed:
                stored = int(store.done().sum())
            elif existing is not None and not output.overwrite:
                store.check_available(overwrite=False)
            if missing_share := 1 - stored / len(plan.tiling):
                check_disk_space(plan, store.folder, missing_share, copies=staging_copies(output.exported))
    except InputError as refusal:
        if strict:
            raise
        notify("storage", f"The run would be refused: {refusal}")
    return plan.describe() | {"tiles_stored": stored}


def _store_for(
    plan: Plan, request: Request, identity: Identity, output: Destination, existing: GridStore | None
) -> tuple[Plan, GridStore, bool]:
    """Return the plan to follow, its store, and whether the run goes on with the `existing` store."""
    kept = existing.record if existing is not None and (output.resume or not output.overwrite) else None
    if kept is not None:
        plan = _plan_that_made(kept, plan, request, identity)
    record = _record(plan, identity, output.zarr_format)
    return (
        plan,
        GridStore(open_folder(output.location), record, is_temporary=output.exported is not None),
        record == kept,
    )


def _record(plan: Plan, identity: Identity, zarr_format: int) -> Record:
    return Record(
        fingerprint=fingerprint(plan, identity, zarr_format),
        tiles_total=len(plan.tiling),
        variables=list(plan.variables),
        zarr_format=zarr_format,
        format_version=FORMAT_VERSION if plan.tiling.stack else 1,
        steps=list(plan.tiling.stack.dims),
    )


def _plan_that_made(record: Record, plan: Plan, request: Request, identity: Identity) -> Plan:
    """Return `plan`, or the same plan on the default grid of version 0.1 if that is what made the store."""
    if isinstance(request.grid, Grid) or plan.tiling.stack or _record(plan, identity, record.zarr_format) == record:
        return plan
    try:
        with collect_notices():
            grid = (request.grid or GridRequest()).over(plan.points.extent, square=True)
            earlier = replace(plan, tiling=checked_tiling(grid, request.chunks))
    except InputError:  # no store can have been made on it
        return plan
    if _record(earlier, identity, record.zarr_format) != record:
        return plan
    notify("region", f"The store keeps its grid of {grid}. With --overwrite it would get today's default, {plan.grid}.")
    return earlier


def _check_writing(output: Destination, shard: tuple[int, int] | None) -> None:
    if output.zarr_format not in (2, 3):
        raise InputError(f"zarr_format is {output.zarr_format!r}, but it must be 2 or 3.")
    check_output_location(output.location)
    if shard is None:
        return
    index, count = shard
    if not 0 <= index < count:
        raise InputError(f"There is no shard {index} of {count}. They count from 0, to one less than their number.")
    if output.overwrite:
        raise InputError(
            "Shards would overwrite each other's tiles. Leave overwrite out, and delete the old store first."
        )
