"""Parquet files."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tiledinterp.readers.streams import open_bytes
from tiledinterp.readers.table import BATCH_ROWS, Batch, Part, ReadOptions, Table, arrow_floats, reading_errors

_PART_ROWS = 2**21


class ParquetTable(Table):
    """A Parquet file, of which only the columns asked for are read."""

    format = "Parquet"

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path = path
        with self._open() as file:
            schema = file.schema_arrow
            kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
            self.columns = [name for name in schema.names if not name.startswith("__")]  # pandas' and Dask's indexes
            self.numeric = [name for name in self.columns if any(kind(schema.field(name).type) for kind in kinds)]
            self._sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]

    def parts(self) -> list[Part]:
        starts = np.flatnonzero(np.diff((np.cumsum(self._sizes) - self._sizes) // _PART_ROWS, prepend=-1)).tolist()
        return list(itertools.pairwise([*starts, len(self._sizes)])) or [None]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        with self._open() as file:
            groups = None if part is None else range(*part)
            for batch in file.iter_batches(BATCH_ROWS, groups, list({*numbers, *labels}), use_threads=False):
                floats = {name: arrow_floats(batch[name].cast(pa.float64(), safe=False)) for name in numbers}
                yield {name: batch[name].to_numpy(zero_copy_only=False) for name in labels} | floats

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with open_bytes(self.path) as stream, reading_errors(self.path, "Parquet"):
            yield pq.ParquetFile(stream, buffer_size=2**22, pre_buffer=False)
