"""The grid as a Zarr store, which the workers fill tile by tile."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tiledinterp.engine.fingerprint import fingerprint
from tiledinterp.engine.gridder import Gridder
from tiledinterp.engine.plan import Options, Plan, make_plan
from tiledinterp.engine.runner import current_runner
from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.store.folder import open_folder
from tiledinterp.store.grid_store import GridStore, Record
from tiledinterp.store.layout import Layout

if TYPE_CHECKING:
    from tiledinterp.grid import Grid, Tiling
    from tiledinterp.methods.base import Method
    from tiledinterp.points import Points

_MAX_TASKS = 4096  # beyond it, a task takes several tiles and the scheduler's load stays flat
_OVERSHOOT = 0.01  # of the data's range


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a run did."""

    output: str
    method: str
    """A spec with every automatic setting resolved. It reproduces the grid."""
    points_used: int
    points_dropped: int
    tiles_total: int
    tiles_computed: int
    """In this run. Tiles that an earlier run stored are not counted."""
    complete: bool
    value_range: dict[str, tuple[float, float] | None]
    """The lowest and highest stored value of each variable, or None if it is all NaN."""
    notices: tuple[str, ...]
    seconds: float


def to_zarr(
    points: Points,
    grid: Grid | None = None,
    method: Method | str | None = None,
    store: str | os.PathLike[str] | None = None,
    chunks: int | Sequence[int] | None = None,
    dtype: Any = "float64",
    max_distance: float | None = None,
    *,
    decimate: str | None = None,
    clip: bool = False,
    zarr_format: int = 3,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Report:
    """Grid `points` into a Zarr store, on the active Dask client or else on threads.

    Running the same job again computes only the tiles that are missing. The parameters that are not listed
    here are those of `interpolate`.

    Parameters
    ----------
    store : path
        Every worker must be able to write there.
    zarr_format : 3 or 2
        GDAL up to 3.10 reads only format 2.
    overwrite : bool
        Replace a store that tiledinterp wrote. Anything else is never replaced.
    progress : function, optional
        Called with the numbers of tiles done and in all.
    """
    started = time.perf_counter()
    if store is None:
        raise InputError('to_zarr needs a store to write, such as store="out.zarr".')
    if zarr_format not in (2, 3):
        raise InputError(f"zarr_format is {zarr_format!r}, but it must be 2 or 3.")
    with collect_notices(forward=True) as notices:
        options = Options(max_distance=max_distance, decimate=decimate, clip=clip)
        plan = make_plan(points, grid, method, chunks, dtype, options)
        record = Record(fingerprint(plan, points, zarr_format), len(plan.tiling), list(plan.variables), zarr_format)
        target = GridStore(open_folder(store), record)
        computed = _fill_store(plan, target, overwrite, progress or (lambda done, total: None))
        complete, value_range = target.is_complete(), target.value_range()
        _review(plan, value_range, complete)
    return Report(
        output=os.fspath(store),
        method=target.attributes()["method"],
        points_used=len(plan.points),
        points_dropped=sum(plan.points.dropped.values()),
        tiles_total=len(plan.tiling),
        tiles_computed=computed,
        complete=complete,
        value_range=value_range,
        notices=tuple(notices),
        seconds=time.perf_counter() - started,
    )


def _fill_store(plan: Plan, store: GridStore, overwrite: bool, progress: Callable[[int, int], None]) -> int:
    """Compute and store the missing tiles, and return their number."""
    layout = Layout(plan.tiling, plan.variables, plan.dtype, store.record.zarr_format)
    missing = ~store.done() if store.check_available(overwrite) else np.ones(len(plan.tiling), dtype=bool)
    done = before = int(np.count_nonzero(~missing))
    progress(done, len(missing))

    def count(result: tuple[int, list[str]]) -> None:
        nonlocal done
        done += result[0]
        for message in result[1]:
            notify(message)
        progress(done, len(missing))

    if missing.any():
        runner = current_runner()
        gridder = runner.share(Gridder.fit, plan)
        resolved, notices = runner.call(_describe, gridder)  # a fit that fails must not cost the old output
        for message in notices:
            notify(message)
        store.create(layout, plan.attributes(resolved), replace=overwrite)
        runner.map(partial(_write_tiles, store, plan.tiling), gridder, _tasks(missing), count)
    if store.done().all():
        store.finish(layout)
    return done - before


def _tasks(missing: np.ndarray) -> list[range]:
    """Runs of consecutive missing tiles."""
    size = -(-int(missing.sum()) // _MAX_TASKS)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(at, min(at + size, stop)) for start, stop in edges for at in range(start, stop, size)]


def _describe(gridder: Gridder, _: None) -> tuple[Method, tuple[str, ...]]:
    return gridder.model.method, gridder.notices


def _write_tiles(store: GridStore, tiling: Tiling, gridder: Gridder, tiles: range) -> tuple[int, list[str]]:
    unmarked, notices = tiles.start, []
    for tile in tiles:
        axes = tiling.axes(tile)
        if not gridder.is_empty(axes):
            with collect_notices() as found:
                values = gridder.tile(axes)
            notices += found
            store.write_tile(tiling.slices(tile), values)
            store.mark_done(range(unmarked, tile + 1), values)
            unmarked = tile + 1
    if unmarked < tiles.stop:
        store.mark_done(range(unmarked, tiles.stop), None)
    return len(tiles), notices


def _review(plan: Plan, value_range: dict[str, tuple[float, float] | None], complete: bool) -> None:
    """Point out a grid that is empty, or that leaves the range of the data."""
    for (name, span), (least, most) in zip(value_range.items(), plan.points.value_range.T, strict=False):
        low, high = span or (least, most)
        margin = _OVERSHOOT * (most - least) + 1e-6 * max(abs(least), abs(most))
        if span is None and complete:
            notify(f'Every node of "{name}" is empty. Check the region, and the units of radius and max_distance.')
        elif low < least - margin or high > most + margin:
            notify(
                f'"{name}" has values outside the data\'s range: {low:.6g} to {high:.6g}, against {least:.6g} to '
                f"{most:.6g}. If they lie in gaps, --max-distance blanks them; --clip limits them."
            )
