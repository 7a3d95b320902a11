"""The base for formats such as GPX and KML, whose points are on WGS 84 and each carry their own fields."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tiledinterp.errors import InputError
from tiledinterp.readers.cell_numbers import cell_numbers
from tiledinterp.readers.numbers import is_gap, readings
from tiledinterp.readers.table import BATCH_ROWS, MAX_COLUMNS, Batch, Part, ReadOptions, Table, unique_names

_JUDGED = 1000  # cells that are examined to decide whether a column is numeric
_MOST_EMPTY, _SPARSEST = 10**7, 20  # cells that may be read, plus this many for each that the file holds
_COPIES_OF_POSITION = ("lon", "long", "longitude", "lat", "latitude", "x", "y")


class Place(NamedTuple):
    """One point, as its file writes it."""

    longitude: str
    latitude: str
    height: str
    fields: dict[str, str]


class PlaceTable(Table):
    """A table that is held in memory, because its columns are not known until the last point has been read."""

    crs, xy = "EPSG:4326", ("lon", "lat")
    height: str
    """The format's name for the third coordinate."""
    descriptive: tuple[str, ...]
    """The fields that are not measurements, even if they hold numbers."""

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.path, self._decimal = path, options.decimal
        self._markers = options.markers
        self._left_out: Counter[str] = Counter()

    def attributes(self, column: str) -> dict[str, str]:
        return {"units": "m"} if column == self.height else {}

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        if (cells := self._count * (len(numbers) + len(labels))) > _MOST_EMPTY + _SPARSEST * self._written:
            raise InputError(
                f"{self.path} has fields that few of its points share, which would make {cells:,} cells. "
                "Name the field with --value."
            )
        self.skipped.update(self._left_out)
        columns = {name: np.array(self._column(name), dtype=object) for name in labels}
        columns |= {name: self._numbers(name) for name in numbers}
        for start in range(0, self._count, BATCH_ROWS):
            yield {name: column[start : start + BATCH_ROWS] for name, column in columns.items()}

    def _store(self, places: Iterable[Place]) -> None:
        longitudes, latitudes, heights = [], [], []
        fields: dict[str, dict[int, str]] = {}
        for row, place in enumerate(places):
            longitudes.append(place.longitude.strip())
            latitudes.append(place.latitude.strip())
            heights.append(place.height.strip())
            for name, cell in place.fields.items():
                fields.setdefault(name, {})[row] = cell.strip()
            if len(fields) > MAX_COLUMNS:
                raise InputError(f"{self.path} has over {MAX_COLUMNS:,} fields, which is the limit. Export fewer.")

        position = {"lon": longitudes, "lat": latitudes}
        if any(heights):
            position[self.height] = heights
        self.columns, self._count = unique_names([*position, *fields]), len(longitudes)
        # Each column holds only the rows that have it, since every point may have fields of its own.
        sparse = [*(dict(enumerate(cells)) for cells in position.values()), *fields.values()]
        self._cells = dict(zip(self.columns, sparse, strict=True))
        self._written = sum(map(len, sparse))
        self.numeric = list(position)
        for column, name in zip(self.columns[len(position) :], fields, strict=True):
            if name.lower() not in (*self.descriptive, *_COPIES_OF_POSITION) and self._holds_numbers(column):
                self.numeric.append(column)

    def _column(self, name: str) -> list[str]:
        cells = self._cells[name]
        return [cells.get(row, "") for row in range(self._count)]

    def _holds_numbers(self, column: str) -> bool:
        written = [cell for cell in self._cells[column].values() if not is_gap(cell) and cell not in self._markers][
            :_JUDGED
        ]
        return 2 * sum(bool(readings(cell)) for cell in written) > len(written)

    def _numbers(self, name: str) -> np.ndarray:
        cells = self._column(name)
        has_commas = any("," in cell for cell in cells)
        if name in ("lon", "lat", self.height) and not has_commas:
            decimal: str | None = "."  # as the standards say; --decimal is for the fields, which are free text
        else:
            decimal = self._decimal or (None if has_commas else ".")
        return cell_numbers(
            cells, name=name, markers=self._markers, decimal=decimal, locate=lambda row: f"{self.path}, point {row + 1}"
        )
