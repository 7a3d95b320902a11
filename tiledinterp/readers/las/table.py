"""LAS and LAZ point clouds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from tiledinterp.core.conditions import constants_for
from tiledinterp.core.crs import parse_crs
from tiledinterp.core.declared_crs import declared_crs
from tiledinterp.core.heights import Vertical
from tiledinterp.errors import InputError, import_extra
from tiledinterp.folders.streams import open_bytes
from tiledinterp.readers.las.chunks import can_decode_in_parallel, check_chunk_count, read_stretch, varying_compression
from tiledinterp.readers.las.copc import chunks_outside
from tiledinterp.readers.las.crs import height_unit, lidar_crs
from tiledinterp.readers.table import BATCH_ROWS, Batch, Part, ReadOptions, Table, reading_errors
from tiledinterp.readers.window import OUTSIDE

_PART_ROWS = 2**22
# The compressed layer of each dimension that needs only one. Formats 6 to 10 can leave the others undecoded.
_LAYERS = {"x": "XY_RETURNS_CHANNEL", "y": "XY_RETURNS_CHANNEL", "z": "Z", "classification": "CLASSIFICATION"}
_LAYERS |= {"withheld": "FLAGS", "intensity": "INTENSITY", "point_source_id": "POINT_SOURCE_ID", "gps_time": "GPS_TIME"}
_LAYERS |= dict.fromkeys(("return_number", "number_of_returns"), "XY_RETURNS_CHANNEL")
_NOISE = (7, 18)  # the classes of low and of high noise


class LidarTable(Table):
    """A LAS or LAZ file. The default value is the height z."""

    format, takes, xy, value = "LAS", ("classes",), ("x", "y"), "z"

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path, self._classes = path, options.classes
        asked = (*options.classes, *(constants_for("classification", options.where) if options.where else ()))
        self._noise = [number for number in _NOISE if number not in asked]
        with self._open() as (reader, stream):
            header = reader.header
            self._count = header.point_count
            self._no_data = _no_data(header)
            if options.crs is None:
                self.crs = declared_crs(path, lambda: lidar_crs(header))
            has_vertical = Vertical.of(self.crs or parse_crs(options.crs)) is not None
            self._height_unit = None if has_vertical else height_unit(header)
            others = [dimension.name for dimension in header.point_format.dimensions if dimension.num_elements == 1]
            self._is_outside, self._chunks_outside = False, {}
            if (window := options.window) is not None and not (options.x or options.y):
                crs = self.crs or parse_crs(options.crs)
                has_box = np.all(header.maxs[:2] > header.mins[:2])  # some writers leave it at 0
                self._is_outside = bool(has_box and window.misses(header.mins[None, :2], header.maxs[None, :2], crs)[0])
                self._chunks_outside = {} if self._is_outside else chunks_outside(stream, header, window, crs)
        if not self._classes and not self._is_outside:
            self.declared_rows = self._count - sum(self._chunks_outside.values())
        self.columns = self.numeric = ["x", "y", "z", *(name for name in others if name not in ("X", "Y", "Z"))]

    def attributes(self, column: str) -> dict[str, str]:
        return {"units": self._height_unit} if column == "z" and self._height_unit else {}

    def parts(self) -> list[Part]:
        if self._is_outside:
            return [None]
        return [(start, min(start + _PART_ROWS, self._count)) for start in range(0, self._count, _PART_ROWS)] or [None]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        rows = range(*(part or (0, self._count)))
        if self._is_outside:
            self.skipped[OUTSIDE] += len(rows)
            return
        with self._open([*numbers, *labels]) as (reader, stream):
            for points in self._records(reader, stream, rows):
                kept = slice(None) if (wanted := self._kept(points)).all() else wanted
                batch = {name: np.asarray(points[name])[kept] for name in labels}
                yield batch | {name: self._numbers(points, name)[kept] for name in numbers}

    def _numbers(self, points: Any, name: str) -> np.ndarray:
        numbers = np.asarray(points[name], dtype=np.float64)
        return (
            np.where(points.array[name] == self._no_data[name], np.nan, numbers) if name in self._no_data else numbers
        )

    def _records(self, reader: Any, stream: IO[bytes], rows: range) -> Iterator[Any]:
        check_chunk_count(stream, reader.header)
        if (rows.start or self._chunks_outside) and (compression := varying_compression(reader.header)):
            left = len(rows)
            for points in read_stretch(stream, reader.header, compression, rows, passed_over=self._chunks_outside):
                left -= len(points)
                yield points
            self.skipped[OUTSIDE] += left
            return
        if can_decode_in_parallel(stream, reader.header):
            reader.laz_backend = import_extra("laspy", "lidar", "Reading LAZ").LazBackend.LazrsParallel
        if rows.start:
            reader.seek(rows.start)
        for start in rows[::BATCH_ROWS]:
            count = min(BATCH_ROWS, rows.stop - start)
            points = reader.read_points(count)
            if len(points) < count:
                raise InputError(f"{self.path} ends before its {self._count:,} points do. Copy it again.")
            yield points

    def _kept(self, points: Any) -> np.ndarray:
        """Return a mask (n,) of the `points` that are in the wanted classes and not withheld. Count the others."""
        wanted = np.isin(points.classification, self._classes) if self._classes else np.ones(len(points), dtype=bool)
        self.skipped["of other classes"] += int((~wanted).sum())
        if not self._classes:
            wanted = ~np.isin(points.classification, self._noise)
            self.skipped["classified as noise"] += int((~wanted).sum())
        withheld = wanted & np.asarray(points.withheld, dtype=bool)
        self.skipped["flagged as withheld"] += int(withheld.sum())
        return wanted & ~withheld

    @contextmanager
    def _open(self, dimensions: Sequence[str] = ()) -> Iterator[tuple[Any, IO[bytes]]]:
        laspy = import_extra("laspy", "lidar", "Reading LAS and LAZ")
        layers = laspy.DecompressionSelection.all()
        if {*dimensions} <= {*_LAYERS}:
            wanted = {_LAYERS[name] for name in ("x", "classification", "withheld", *dimensions)}
            layers = laspy.DecompressionSelection(sum(laspy.DecompressionSelection[name] for name in wanted))
        with open_bytes(self.path) as stream, reading_errors(self.path, "LAS"):
            start = stream.read(104)
            # laspy would loop over, and allocate, whatever a damaged header claims.
            if int.from_bytes(start[96:100], "little") > 2**26 or int.from_bytes(start[100:104], "little") > 10_000:
                raise ValueError("its header is damaged")
            stream.seek(0)
            with laspy.open(
                stream,
                closefd=False,
                laz_backend=laspy.LazBackend.Lazrs,
                read_evlrs=False,
                decompression_selection=layers,
            ) as reader:
                if 0 < reader.header.number_of_evlrs < 10_000:  # they may hold the CRS
                    reader.read_evlrs()
                yield reader, stream


def _no_data(header: Any) -> dict[str, Any]:
    """Return the stored number that marks a gap in each extra dimension that declares one."""
    structs = [struct for record in header.vlrs.get("ExtraBytesVlr") for struct in record.extra_bytes_structs]
    return {
        struct.format_name(): struct.no_data[0] for struct in structs if struct.data_type and struct.no_data is not None
    }
