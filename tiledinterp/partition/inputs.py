"""Choosing between the two data paths, and bringing the points into the grid's CRS on either."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from tiledinterp.cluster.runner import ClusterRunner, Runner
from tiledinterp.engine.fingerprint import Identity
from tiledinterp.errors import InputError, collect_notices, notify
from tiledinterp.partition.scanned import ScannedPoints
from tiledinterp.partition.shuffle import BYTES_PER_NUMBER
from tiledinterp.points import Points
from tiledinterp.readers.files import PointStream, iter_points, scan_points
from tiledinterp.resources import pieces

DATA_PATHS = ("auto", "broadcast", "partitioned")
BASELINE = 350e6  # bytes that a worker takes before it holds any data
_MOST_IN_GRAPH = 3_000_000  # points that the client reads and sends; workers read larger inputs themselves
_MOST_IN_SHARD = 2**20  # larger shards are no faster


def point_bytes(ndim: int, columns: int) -> int:
    """The memory that a point takes at the peak of a fit."""
    return BYTES_PER_NUMBER * (ndim + columns)


def broadcast_capacity(memory: int, size: int) -> int:
    """How many points of `size` bytes one worker can hold."""
    return int(max(0.7 * memory - BASELINE, 0.05 * memory) / size)


def thread_capacity(memory: int, threads: int, size: int) -> int:
    """How many points each of a worker's `threads` can hold."""
    return min(max(broadcast_capacity(memory, size) // (2 * threads), 2**14), _MOST_IN_SHARD)


def open_input(
    source: Any, crs: Any, data_path: str, memory: int, runner: Runner
) -> tuple[Points | ScannedPoints, Callable[[], Identity]]:
    """The points in `crs`, loaded if they are few and else only scanned, and a function that identifies them."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns") or _are_paths(source):
        source = scan_points(source)
    if not isinstance(source, Points | PointStream):
        raise InputError(f"points is a {type(source).__name__}. Give Points(coords, values) or read_points(path).")
    if isinstance(source, PointStream) and data_path != "partitioned" and not source._is_lazy:
        most = broadcast_capacity(memory, point_bytes(2, max(len(source._options.values or ()), 1)))
        with collect_notices() as notices:
            loaded = source._load(min(most, _MOST_IN_GRAPH) if isinstance(runner, ClusterRunner) else most)
        for message in notices if loaded else ():
            notify(message)
        source = loaded or source
    if isinstance(source, Points) and data_path != "partitioned":
        return source.to_crs(crs), cache(partial(Identity.of, source))
    capacity = thread_capacity(memory, runner.worker_threads, point_bytes(2, 1))
    if isinstance(source, Points):
        parts = [source.take(part) for part in pieces(len(source), capacity)]
        scanned, identity = ScannedPoints.scan(_itself, parts, source.sources, crs, capacity, runner)
        scanned.dropped.update(source.dropped)
    else:
        read = partial(iter_points, source._options)
        scanned, identity = ScannedPoints.scan(read, source._parts(), source._sources, crs, capacity, runner)
    return scanned, lambda: identity


def _are_paths(source: Any) -> bool:
    return isinstance(source, list | tuple) and all(isinstance(item, str | os.PathLike) for item in source)


def _itself(points: Points, dropped: Counter[str]) -> Iterator[Points]:
    yield points
