"""LAS and LAZ point clouds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tiledinterp.errors import InputError, import_extra
from tiledinterp.readers.streams import open_bytes
from tiledinterp.readers.table import BATCH_ROWS, Batch, Part, ReadOptions, Table, reading_errors

_PART_ROWS = 2**22


class LidarTable(Table):
    """The value is the height z, unless another is named."""

    format, takes, xy, value = "LAS", ("classes",), ("x", "y"), "z"

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path, self._classes = path, options.classes
        with self._open() as reader:
            header = reader.header
            self._count, self.crs = header.point_count, header.parse_crs()
            others = [dimension.name for dimension in header.point_format.dimensions if dimension.num_elements == 1]
        self.columns = self.numeric = ["x", "y", "z", *(name for name in others if name not in ("X", "Y", "Z"))]

    def parts(self) -> list[Part]:
        return [(start, min(start + _PART_ROWS, self._count)) for start in range(0, self._count, _PART_ROWS)] or [None]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        start, stop = part or (0, self._count)
        with self._open() as reader:
            if start:
                reader.seek(start)
            for at in range(start, stop, BATCH_ROWS):
                points = reader.read_points(count := min(BATCH_ROWS, stop - at))
                if len(points) < count:
                    raise InputError(f"{self.path} ends before its {self._count:,} points do. Copy it again.")
                wanted = np.isin(points.classification, self._classes) if self._classes else np.ones(count, dtype=bool)
                keep = wanted & ~np.asarray(points.withheld, dtype=bool)
                self.skipped.update(
                    {"of other classes": int((~wanted).sum()), "flagged as withheld": int((wanted & ~keep).sum())}
                )
                batch = {name: np.asarray(points[name])[keep] for name in labels}
                yield batch | {name: np.asarray(points[name], dtype=np.float64)[keep] for name in numbers}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        laspy = import_extra("laspy", "lidar", "Reading LAS and LAZ")
        with open_bytes(self.path) as stream, reading_errors(self.path, "LAS"):
            start = stream.read(104)
            # laspy would loop over, and allocate, whatever a damaged header claims.
            if int.from_bytes(start[96:100], "little") > 2**26 or int.from_bytes(start[100:104], "little") > 10_000:
                raise ValueError("its header is damaged")
            stream.seek(0)
            with laspy.open(stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs, read_evlrs=False) as reader:
                if 0 < reader.header.number_of_evlrs < 10_000:  # they may hold the CRS
                    reader.read_evlrs()
                yield reader
