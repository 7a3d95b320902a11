"""The outliers and the offsets of an input of any size, as tables."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tiledinterp.cluster.clusters import Cluster
from tiledinterp.cluster.runner import current_runner
from tiledinterp.core.crs import parse_crs
from tiledinterp.folders import open_folder
from tiledinterp.levelling.groups import numbered
from tiledinterp.levelling.offsets import Offsets, levelled_columns
from tiledinterp.partition.capacity import point_bytes, thread_capacity
from tiledinterp.partition.inputs import check_reprojected, open_input, ready_to_index
from tiledinterp.partition.spill import Scratch
from tiledinterp.readers.source import Source
from tiledinterp.selection.listing import outliers_of
from tiledinterp.series.splitting import Series
from tiledinterp.spatial.loaded_points import LoadedPoints
from tiledinterp.spatial.pointset import PointSet
from tiledinterp.steps.barriers import Barrier

Batch = list[tuple[str, np.ndarray]]


def outlier_table(stream: Source, *, to_crs: str | None, memory: str | None, jump: float | None) -> list[Batch]:
    """Return the outliers as a batch of named columns for each value column and time step."""
    with Cluster(memory=memory).connect(), _opened(stream, to_crs) as points:
        return [
            _outlier_batch(outliers_of(step, name, jump), labels)
            for labels, step in _each_step(points)
            for name in points.names
        ]


def offset_table(stream: Source, *, to_crs: str | None, memory: str | None, barriers: str | None) -> list[Batch]:
    """Return the groups' offsets as a batch for each levelled column and time step, and give their notices."""
    batches = []
    with Cluster(memory=memory).connect(), _opened(stream.also_reading(lines=True, levelled=True), to_crs) as points:
        lines = None if barriers is None else Barrier(barriers).among(points)
        for labels, step in _each_step(numbered(points)):
            for name in levelled_columns(points):
                offsets = Offsets.of(step, name, lines)
                offsets.report()
                batch = offsets.table()
                batches.append(batch + _label_columns(labels, rows=len(batch[0][1])))
    return batches


@contextmanager
def _opened(stream: Source, to_crs: str | None) -> Iterator[PointSet]:
    """Yield the points of `stream`, ready to be indexed. A large input gets a temporary folder for working files."""
    runner = current_runner()
    opened = open_input(stream, crs=parse_crs(to_crs), data_path="auto", memory=runner.memory(), runner=runner)
    if to_crs is not None:
        check_reprojected(opened)
    points = opened.points
    with tempfile.TemporaryDirectory() as folder:
        if not points.in_memory:
            size = point_bytes(points.ndim, len(points.names))
            capacity = thread_capacity(runner.memory(), runner.worker_threads, size)
            points = ready_to_index(points, Scratch(open_folder(folder), "points", capacity, runner))
        yield points


def _each_step(points: PointSet) -> Iterator[tuple[dict[str, str], PointSet]]:
    """Yield the labels and the points of each time step."""
    series = Series.of(points)
    for step, own in series.split(points).items():
        yield dict(zip(series.stack.dims, series.stack.texts(step), strict=True)), own


def _label_columns(labels: dict[str, str], rows: int) -> Batch:
    return [(dim, np.full(rows, text)) for dim, text in labels.items()]


def _outlier_batch(found: LoadedPoints, labels: dict[str, str]) -> Batch:
    value, usual = found.values.values()
    return [
        *zip("xyz", found.coords.T, strict=False),
        *_label_columns(labels, rows=len(found)),
        ("column", np.full(len(found), found.names[0])),
        ("value", value),
        ("usual", usual),
    ]
