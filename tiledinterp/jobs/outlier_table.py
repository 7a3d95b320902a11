"""The outliers of an input of any size, as a table."""

from __future__ import annotations

import tempfile

import numpy as np

from tiledinterp.cluster.runner import current_runner
from tiledinterp.crs import parse_crs
from tiledinterp.engine.series import Series
from tiledinterp.folders import open_folder
from tiledinterp.partition.capacity import point_bytes, thread_capacity
from tiledinterp.partition.inputs import check_reprojected, open_input, ready_to_index
from tiledinterp.partition.spill import Scratch
from tiledinterp.points import Points
from tiledinterp.readers.files import PointStream
from tiledinterp.selection.listing import outliers_of

Batch = list[tuple[str, np.ndarray]]


def outlier_table(stream: PointStream, *, to_crs: str | None, jump: float | None) -> list[Batch]:
    """A batch of named columns for each value column of each time step."""
    runner = current_runner()
    opened = open_input(stream, crs=parse_crs(to_crs), data_path="auto", memory=runner.memory(), runner=runner)
    if to_crs is not None:
        check_reprojected(opened)
    points = opened.points
    with tempfile.TemporaryDirectory() as folder:
        if not points._in_memory:
            size = point_bytes(points.ndim, len(points.names))
            capacity = thread_capacity(runner.memory(), runner.worker_threads, size)
            points = ready_to_index(points, Scratch(open_folder(folder), "points", capacity, runner))
        series = Series.of(points)
        steps = series.split(points) if series.stack else {0: points}
        return [
            _batch(
                outliers_of(own, name, jump), labels=dict(zip(series.stack.dims, series.stack.texts(step), strict=True))
            )
            for step, own in steps.items()
            for name in points.names
        ]


def _batch(found: Points, labels: dict[str, str]) -> Batch:
    value, usual = found.values.values()
    return [
        *zip("xyz", found.coords.T, strict=False),
        *((dim, np.full(len(found), text)) for dim, text in labels.items()),
        ("column", np.full(len(found), found.names[0])),
        ("value", value),
        ("usual", usual),
    ]
