"""The grid as a Zarr store, which the workers fill tile by tile."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tiledinterp.cluster.runner import current_runner
from tiledinterp.core.notices import Notice, collect_notices, notify
from tiledinterp.core.resources import limits, parse_memory
from tiledinterp.engine.destination import Destination, Run, allowed_plan, check_writing, prepared_run, tiles_stored
from tiledinterp.engine.disk_space import check_disk_space
from tiledinterp.engine.plan import Plan, Request
from tiledinterp.engine.updates.comparison import no_changes
from tiledinterp.engine.updates.updater import Updater
from tiledinterp.engine.writing import Progress, Writer
from tiledinterp.errors import InputError
from tiledinterp.folders import is_url
from tiledinterp.grid import Grid
from tiledinterp.store.exports import staging_copies
from tiledinterp.store.grid_store import GridStore

if TYPE_CHECKING:
    from tiledinterp.methods.base import Method

_THE_ONLY_SHARD = (0, 1)


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a run of `to_zarr` did. ``dataset.tiledinterp.report()`` returns one for a Dataset.

    Parameters
    ----------
    output : str
        The location of the store. It is empty for a Dataset from `interpolate`.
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
    changes : dict
        What an update has found, and empty after any other run. It has "points_before"; "region", a box around the
        rows that have changed, or None; "affects_all", if a mask, barrier, covariate, unit or list of classes has;
        "nodes_added" to the region; the lists "files_added", "files_removed", "steps_added", "steps_changed" and
        "steps_removed"; and under "values", for each variable, how many values this run has "changed", and the
        "largest" change.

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
    changes: dict[str, Any] = field(default_factory=dict)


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
    update: bool = False,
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
    update : bool
        Bring an existing store up to date with `points`, which must be all of them and not only the new ones. The
        store keeps its grid and its settings, so those may be left out, and only the tiles that a change can reach are
        computed. A larger `grid` on the same nodes enlarges it. Without a store this is a plain run.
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
        output = Destination(
            location=os.fspath(store), zarr_format=zarr_format, overwrite=overwrite, resume=resume, update=update
        )
        return write_store(request, output, shard, progress)


def write_store(
    request: Request, output: Destination, shard: tuple[int, int] | None, progress: Progress | None
) -> Report:
    """Make a plan and carry it out."""
    started = time.perf_counter()
    check_writing(output, shard)
    with collect_notices(forward=True) as notices:
        run = prepared_run(request, output)
        plan, store, earlier = run.plan, run.store, run.earlier
        computed, changes = 0, no_changes(len(plan.points)) if earlier else {}
        if earlier and run.is_up_to_date_file:
            if GridStore.open(store.folder):  # of an update to inputs that have been taken back since
                store.folder.remove("")
            attributes, complete, value_range = earlier.ledger.attributes, True, earlier.ledger.value_range
        else:
            was_complete = run.is_resumed and store.is_complete() and not store.is_temporary
            if missing_share := 1 - store.done().mean() if run.is_resumed else 1:
                check_disk_space(plan, store.folder, missing_share, copies=staging_copies(output.exported))
            writer = _writer(run, progress)
            writer.run(shard or _THE_ONLY_SHARD)
            attributes, complete, value_range = store.attributes(), store.is_complete(), store.value_range()
            computed = writer.computed
            if isinstance(writer, Updater) and not was_complete:
                changes |= writer.changes
        for expectation, span in zip(plan.expectations, value_range.values(), strict=False):
            if span or complete:
                expectation.review(span)

    return Report(
        **plan_facts(plan),
        **fit_facts(attributes),
        output=output.location,
        tiles_computed=computed,
        complete=complete,
        value_range=value_range,
        notices=tuple(notices),
        changes=changes,
        seconds=time.perf_counter() - started,
    )


def plan_facts(plan: Plan) -> dict[str, Any]:
    """Return the fields of a `Report` that follow from the plan."""
    return {
        "grid": plan.grid,
        "data_path": plan.data_path,
        "points_used": len(plan.points),
        "points_dropped": plan.points_dropped,
        "tiles_total": len(plan.tiling),
        "steps": plan.step_counts,
    }


def fit_facts(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Report` that follow from the root `attributes` of a fitted grid."""
    found = {name: json.loads(attributes.get(name, "{}")) for name in ("cv_rmse", "covariates")}
    return found | {"method": attributes["method"]}


def _writer(run: Run, progress: Progress | None) -> Writer:
    shared: dict[str, Any] = {"plan": run.plan, "opened": run.opened, "store": run.store, "progress": progress}
    if run.earlier and run.asked:
        return Updater(**shared, runner=current_runner(), overwrite=False, earlier=run.earlier, asked=run.asked)
    return Writer(**shared, runner=current_runner(), overwrite=run.overwrite)


def preview_store(request: Request, output: Destination, *, strict: bool = False) -> dict[str, Any]:
    """Describe the plan that `write_store` would carry out, with the number of tiles that are stored already.

    Unless `strict`, a refusal at the output becomes a notice, and object storage is not checked, since that would need
    credentials.
    """
    if strict:
        check_writing(output, None)
    plan, stored = None, 0
    try:
        if strict or output.update or not is_url(output.location):
            run = prepared_run(request, output)
            plan, stored = run.plan, tiles_stored(run)
            if not run.earlier and not run.overwrite:
                run.store.check_available(overwrite=False)
            if missing_share := 1 - stored / len(plan.tiling):
                check_disk_space(plan, run.store.folder, missing_share, copies=staging_copies(output.exported))
    except InputError as refusal:
        if strict:
            raise
        plan = plan or allowed_plan(request, output)[0]
        notify("storage", f"The run would be refused: {refusal}")
    return (plan or allowed_plan(request, output)[0]).describe() | {"tiles_stored": stored}
