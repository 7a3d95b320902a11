"""The slow way to read a block of a text table: cell by cell, naming the line of any error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledinterp.errors import InputError
from tiledinterp.readers.numbers import LIMIT_REASONS, censored_value, parse_number, split_censored
from tiledinterp.readers.plaintext.cells import QUOTED_LENGTH
from tiledinterp.readers.plaintext.dialect import Dialect
from tiledinterp.readers.plaintext.rows import Locate, Rows
from tiledinterp.readers.table import Batch, CellError, withhold

_HEMISPHERES = ("EW", "NS")  # of x and of y, positive first
_CENSORED_ADVICE = (
    "is a detection limit, and dropping such samples would bias the map. "
    'To keep them, pass --censored half, which reads "<1" as 0.5 and ">9" as 9'
)


@dataclass(frozen=True, kw_only=True)
class CellReader:
    """A reader for the rows of one block, in any dialect."""

    dialect: Dialect
    coordinates: Sequence[str]
    """The columns chosen as x and y, which alone may be written as angles."""
    codes: Sequence[str]
    """The columns in which a word counts as a gap."""
    markers: set[str]
    """The user's markers of missing values."""
    censored: str | None
    """The user's rule for cells such as "<0.5"."""
    locate: Locate

    def read(self, rows: Rows, *, numbers: list[str], labels: list[str]) -> Batch:
        """Read the columns `numbers` as floats and `labels` as text."""
        table = [self._cells(line, place) for line, place in zip(rows.lines, rows.places, strict=True)]
        batch = {name: np.array(self._column(table, name), dtype=object) for name in labels}
        for name in numbers:
            self._parse_column(batch, name, self._column(table, name), rows.places)
        return batch

    def _cells(self, line: str, place: int) -> list[str]:
        """Split a row and check its width. Empty cells beyond the last column are allowed."""
        cells = self.dialect.cells(line)
        width = len(self.dialect.columns)
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{self.locate(place)}: {len(cells)} fields, but the table has {width}. "
                "Correct the line, start it with # if it is no row, or give the right --delimiter."
            )
        return cells

    def _column(self, table: list[list[str]], name: str) -> list[str]:
        index = self.dialect.columns.index(name)
        return [cells[index] for cells in table]

    def _parse_column(self, batch: Batch, name: str, cells: list[str], places: list[int]) -> None:
        mark = self.dialect.decimal_marks[name]
        hemispheres_of = dict(zip(self.coordinates, _HEMISPHERES, strict=False))
        hemispheres = hemispheres_of.get(name, "")
        values = np.empty(len(cells))
        sides = np.full(len(cells), "")
        for row, cell in enumerate(cells):
            side, number = ("", cell) if hemispheres else split_censored(cell)
            try:
                if cell in self.markers:
                    values[row] = np.nan
                elif side:
                    values[row] = self._censored_value(side, parse_number(number, mark))
                    sides[row] = side
                else:
                    values[row] = parse_number(cell, mark, hemispheres)
            except ValueError as error:
                if name in self.codes:
                    values[row] = np.nan
                    continue
                message = f'{self.locate(places[row])}: "{cell[:QUOTED_LENGTH]}" in column "{name}" {error}.'
                raise CellError(message, name, bool(side)) from None
        batch[name] = values
        if self.censored == "drop":
            for side, reason in LIMIT_REASONS.items():
                withhold(batch, name, sides == side, reason)

    def _censored_value(self, side: str, limit: float) -> float:
        if self.censored is None:
            raise ValueError(_CENSORED_ADVICE)
        return limit if self.censored == "drop" else censored_value(side, limit, self.censored)
