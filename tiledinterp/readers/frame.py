"""pandas DataFrames, and GeoDataFrames of points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from tiledinterp.readers.table import Batch, Part, Table, as_floats, unique_names


class FrameTable(Table):
    """A DataFrame in memory."""

    format, path = "DataFrame", "the DataFrame"

    def __init__(self, frame: Any) -> None:
        columns = [(str(name), column) for name, column in frame.items() if column.dtype.name != "geometry"]
        self._rows: Any = slice(None)
        self._geometry: dict[str, np.ndarray] = {}
        if len(columns) < frame.shape[1]:
            from tiledinterp.readers.vector import point_coordinates

            coords, self._rows = point_coordinates(np.asarray(frame.geometry), self.path)
            self._geometry = dict(zip("xyz" if np.isfinite(coords[:, 2]).any() else "xy", coords.T, strict=False))
            self.crs, self.xy = frame.crs, ("x", "y")
        self.columns = unique_names([*self._geometry, *(name for name, _ in columns)])
        self._columns = dict(zip(self.columns[len(self._geometry) :], (column for _, column in columns), strict=True))
        self.numeric = [
            *self._geometry,
            *(name for name, column in self._columns.items() if column.dtype.kind in "iuf"),
        ]

    def can_label(self, name: str, coordinates: list[str]) -> bool:
        column = self._columns[name]
        return column.dtype != object or all(map(np.isscalar, column.dropna()))

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        def column(name: str) -> np.ndarray:
            if name in self._geometry:
                return self._geometry[name]
            series = self._columns[name]
            plain = isinstance(series.dtype, np.dtype) and series.dtype != object
            return (series.to_numpy() if plain else series.to_numpy(object, na_value=None))[self._rows]

        yield {name: column(name) for name in labels} | {
            name: as_floats(column(name), name, self.path) for name in numbers
        }
