"""Parquet and GeoParquet files."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tiledinterp.core.declared_crs import declared_crs
from tiledinterp.errors import InputError
from tiledinterp.folders import is_url
from tiledinterp.folders.object_files import announce
from tiledinterp.folders.streams import open_bytes
from tiledinterp.readers.columns import names_coordinates
from tiledinterp.readers.geoparquet import Geometry, find_geometry
from tiledinterp.readers.table import BATCH_ROWS, Batch, Part, ReadOptions, Table, arrow_floats, reading_errors

_PART_ROWS = 2**21
_PROBED = 1000  # rows that are read to inspect the geometry


class ParquetTable(Table):
    """A Parquet file, of which only the columns asked for are read."""

    format = "Parquet"

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        with self._open() as (file, _):
            schema = file.schema_arrow
            kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
            self.columns = [name for name in schema.names if not name.startswith("__")]  # pandas' and Dask's indexes
            self.numeric = [name for name in self.columns if any(kind(schema.field(name).type) for kind in kinds)]
            self._nested = {field.name for field in schema if pa.types.is_nested(field.type)}
            self._sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            self._geometry = find_geometry(file)
            self._axes: list[str] = []
            """The columns that stand for the x, y and z of the geometry."""
            if self._geometry is not None:
                self._add_geometry(file, self._geometry, options)

    def can_label(self, name: str, coordinates: list[str]) -> bool:
        return name not in self._nested

    def parts(self) -> list[Part]:
        starts = np.flatnonzero(np.diff((np.cumsum(self._sizes) - self._sizes) // _PART_ROWS, prepend=-1)).tolist()
        return list(itertools.pairwise([*starts, len(self._sizes)])) or [None]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        wanted = {*numbers, *labels}
        stored = wanted - set(self._axes)
        geometry = self._geometry if stored != wanted else None
        to_read = stored if geometry is None else {*stored, geometry.column}
        with self._open() as (file, stream):
            groups = range(*(part or (0, len(self._sizes))))
            if is_url(self.path):
                announce(stream, _column_spans(file.metadata, groups, to_read))
            for rows in file.iter_batches(BATCH_ROWS, groups, list(to_read), use_threads=False):
                batch = {name: rows[name].to_numpy(zero_copy_only=False) for name in labels if name in stored}
                batch |= {name: _floats(rows[name]) for name in numbers if name in stored}
                if geometry is not None:
                    coords, owners = geometry.coordinates(rows[geometry.column], self.path)
                    if owners is not None:
                        batch = {name: column[owners] for name, column in batch.items()}
                    batch |= {name: coords[:, axis] for axis, name in enumerate(self._axes) if name in wanted}
                yield batch

    def _add_geometry(self, file: pq.ParquetFile, geometry: Geometry, options: ReadOptions) -> None:
        """Append the geometry's coordinates as columns. Existing columns named like coordinates take precedence."""
        self.format = "GeoParquet"
        first = next(file.iter_batches(_PROBED, columns=[geometry.column, *self.numeric], use_threads=False), None)
        if first is None:
            return
        has_own = names_coordinates(self.columns)
        try:
            coords, _ = geometry.coordinates(first[geometry.column], self.path)
        except InputError:
            if has_own or options.x is not None:  # other columns give the position, such as polygon centres
                return
            raise

        copies = _copies_of(coords, first, self.numeric) if has_own else None
        axes = "xyz" if geometry.has_z or np.isfinite(coords[:, 2]).any() else "xy"
        is_taken = has_own or any(name.lower() in axes for name in self.columns if len(name) == 1)
        self._axes = [f"{geometry.column}_{axis}" if is_taken else axis for axis in axes]
        self.columns = [*self.columns, *self._axes]

        names_geometry = str(options.x).lower() in (self._axes[0].lower(), str(self.columns.index(self._axes[0]) + 1))
        if names_geometry or not (has_own or options.x):
            self.xy = self._axes[0], self._axes[1]
            self.numeric = [*self.numeric, *self._axes]
        elif copies and options.crs is None:
            self.xy = copies
        if self.xy and options.crs is None:
            self.crs = declared_crs(self.path, lambda: geometry.crs)

    @contextmanager
    def _open(self) -> Iterator[tuple[pq.ParquetFile, IO[bytes]]]:
        with open_bytes(self.path) as stream, reading_errors(self.path, "Parquet"):
            yield pq.ParquetFile(stream, buffer_size=2**22, pre_buffer=False), stream


def _column_spans(metadata: Any, groups: range, names: set[str]) -> list[tuple[int, int]]:
    """Return the (start, stop) in bytes of the columns `names` in some row `groups`."""
    chunks = [metadata.row_group(group).column(number) for group in groups for number in range(metadata.num_columns)]
    wanted = [chunk for chunk in chunks if {chunk.path_in_schema, chunk.path_in_schema.partition(".")[0]} & names]
    starts = [chunk.dictionary_page_offset or chunk.data_page_offset for chunk in wanted]
    return [(start, start + chunk.total_compressed_size) for start, chunk in zip(starts, wanted, strict=True)]


def _floats(column: pa.Array) -> np.ndarray:
    return arrow_floats(column.cast(pa.float64(), safe=False))


def _copies_of(coords: np.ndarray, rows: pa.RecordBatch, names: list[str]) -> tuple[str, str] | None:
    """Find two columns among `names` that equal the x and y of `coords` (n, 3), and so share the geometry's CRS."""
    xs, ys = ([n for n in names if np.array_equal(_floats(rows[n]), axis, equal_nan=True)] for axis in coords.T[:2])
    return next(((x, y) for x in xs for y in ys if x != y and names_coordinates([x, y])), None)
