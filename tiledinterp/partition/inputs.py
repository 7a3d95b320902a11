"""Opening a user's points as a `PointSet` in the grid's CRS. Small inputs are loaded, and large ones scanned."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from tiledinterp.cluster.runner import ClusterRunner, Runner
from tiledinterp.core.crs import is_geographic
from tiledinterp.core.notices import collect_notices, pass_on
from tiledinterp.core.progress import watching
from tiledinterp.core.resources import pieces
from tiledinterp.errors import InputError
from tiledinterp.partition.capacity import broadcast_capacity, point_bytes, thread_capacity
from tiledinterp.partition.identity import Identity, row_hashes
from tiledinterp.partition.scan import scan
from tiledinterp.partition.scanned import ScannedPoints
from tiledinterp.partition.spill import Scratch
from tiledinterp.points import Points
from tiledinterp.readers.files import PointStream, scan_points, source_of
from tiledinterp.readers.misplaced import review_before_moving
from tiledinterp.readers.source import Loaded, Source
from tiledinterp.spatial.cell_sums import CellSums
from tiledinterp.spatial.census import Census
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet

DATA_PATHS = ("auto", "broadcast", "partitioned")
_MOST_IN_GRAPH = 3_000_000  # points that the client reads and sends; workers read larger inputs themselves
_MOST_BEFORE_SUMMING = 1_000_000  # points; a larger input is not loaded if its sums will do


class Input(NamedTuple):
    """Points that have been opened."""

    points: PointSet
    identify: Callable[[], Identity]
    """Returns the identity on demand, since only a store needs it and loaded points need an extra pass for it."""
    census: Callable[[], Census]
    """Returns the census likewise."""


def open_input(
    source: LoadedPoints | Source,
    *,
    crs: Any,
    data_path: str,
    memory: int,
    runner: Runner,
    summing: CellSums | None = None,
) -> Input:
    """Open `source` in `crs`, for workers that have `memory` bytes each. A scan takes the sums of any `summing`."""
    with collect_notices() as notices, watching("Reading the points"):
        opened = _open(source, crs, data_path, memory, runner, None if data_path == "broadcast" else summing)
    # Omit the notice about degrees without a CRS if they take the grid's geographic CRS, which a reader cannot know.
    pass_on(notice for notice in notices if notice.kind != "degrees" or not is_geographic(crs))
    return opened


def _open(
    source: LoadedPoints | Source, crs: Any, data_path: str, memory: int, runner: Runner, summing: CellSums | None
) -> Input:
    if isinstance(source, Source):
        source = source.bound_for(crs)
    if data_path != "partitioned":
        loaded = (
            Loaded(source, [source])
            if isinstance(source, LoadedPoints)
            else _load_if_small(source, memory, runner, summing)
        )
        if loaded is not None:
            review_before_moving(loaded.points, crs)
            moved = loaded.points.to_crs(crs)
            identify = cache(lambda: Identity.total(list(map(Identity.of, loaded.as_read))))
            return Input(moved, identify, cache(lambda: Census.of(moved.coords, row_hashes(moved))))

    capacity = thread_capacity(memory, runner.worker_threads, point_bytes(ndim=2, columns=1))
    most_sums = broadcast_capacity(memory, point_bytes(ndim=2, columns=1))
    scanning = partial(scan, capacity=capacity, runner=runner, summing=summing, most_sums=most_sums)
    if isinstance(source, LoadedPoints):
        parts = [source.take(part) for part in pieces(len(source), capacity)]
        scanned, identity, census = scanning(_read_loaded, parts, crs=crs, files={}, sources=source.sources)
        scanned.dropped.update(source.dropped)
    else:
        parts, files = source.divided()
        scanned, identity, census = scanning(
            source.reader, parts, crs=source.common_crs, files=files, sources=source.paths
        )
        if source.joining:
            source.joining.review_steps(scanned.preview)
    return Input(scanned, lambda: identity, lambda: census)


def as_input(given: Any, covariates: list[str], *, levelled: bool) -> LoadedPoints | Source:
    """Accept what a user passes as points. From a table, also read the `covariates` and the labels of its lines."""
    if isinstance(given, Points):
        return LoadedPoints.of(given)
    paths = given if isinstance(given, list | tuple) else [given]
    if hasattr(given, "columns") or all(isinstance(path, str | os.PathLike) for path in paths):
        given = scan_points(given)
    if not isinstance(given, PointStream | Source):
        raise InputError(f"points is a {type(given).__name__}. Give Points(coords, values) or read_points(path).")
    source = given if isinstance(given, Source) else source_of(given)
    return source.also_reading(covariates=covariates, lines=True, levelled=levelled)


def check_reprojected(opened: Input) -> None:
    """Refuse points that are to be reprojected but have no CRS of their own."""
    if opened.identify().crs is None:
        raise InputError("--to-crs needs to know the input's coordinate system. Give it with --crs.")


def is_summed(points: PointSet) -> bool:
    """Tell whether the scan of `points` has kept their sums over the cells."""
    return isinstance(points, ScannedPoints) and points.sums is not None


def ready_to_index(points: PointSet, scratch: Scratch | None) -> PointSet:
    """Return `points` with a `scratch` for their working files. Without a `scratch`, load them into memory."""
    if scratch is None:
        return points.loaded()
    assert isinstance(points, ScannedPoints)
    return replace(points, scratch=scratch, runner=scratch.runner)


def _load_if_small(stream: Source, memory: int, runner: Runner, summing: CellSums | None) -> Loaded | None:
    if stream.is_lazy:
        return None
    columns = max(len(stream.options.values or ()), 1)
    most = broadcast_capacity(memory, point_bytes(ndim=2, columns=columns))
    if isinstance(runner, ClusterRunner):
        most = min(most, _MOST_IN_GRAPH)
    if summing is not None:
        most = min(most, _MOST_BEFORE_SUMMING)
    with collect_notices() as notices:  # held back, since a scan would give them again
        loaded = stream.load_up_to(most)
    if loaded is not None:
        pass_on(notices)
    return loaded


def _read_loaded(points: LoadedPoints, dropped: Counter[str]) -> Iterator[LoadedPoints]:
    yield points
