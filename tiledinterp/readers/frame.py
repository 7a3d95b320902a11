"""pandas DataFrames, and GeoDataFrames of points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tiledinterp.errors import InputError
from tiledinterp.readers.table import Batch, Part, Table


class FrameTable(Table):
    """A DataFrame in memory."""

    format, path = "DataFrame", "the DataFrame"

    def __init__(self, frame: Any) -> None:
        self._columns = {str(name): column for name, column in frame.items()}
        self.columns = list(self._columns)
        self.numeric = [name for name, column in self._columns.items() if column.dtype.kind in "iuf"]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        batch = {name: self._columns[name].to_numpy() for name in labels}
        for name in numbers:
            column = self._columns[name]
            try:
                if column.dtype.kind in "mM":
                    raise TypeError("times are not supported")
                batch[name] = column.to_numpy(np.float64, na_value=np.nan)
            except (TypeError, ValueError) as error:
                raise InputError(f'"{name}" in {self.path} must hold numbers ({error}). Convert it.') from error
        yield batch
