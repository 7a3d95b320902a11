"""The patient way to read a block of a text table: cell by cell, naming the line of anything that is wrong."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledinterp.errors import InputError, notify
from tiledinterp.readers.numbers import is_numeric, parse_number
from tiledinterp.readers.plaintext.cells import QUOTED_LENGTH, is_total, split
from tiledinterp.readers.plaintext.dialect import Dialect
from tiledinterp.readers.plaintext.rows import Locate, Rows
from tiledinterp.readers.plaintext.shape import MIN_NUMBERS
from tiledinterp.readers.table import Batch

_MAX_FOOTER = 20  # lines. More than that are taken for broken rows.
_WORD = re.compile(r"[^\W\d_]{3}")  # three letters, which no exponent or hemisphere has
_GMT_DELIMITERS = (",", " ", "\t")  # GMT lets one file mix them
_ANY_GMT_DELIMITER = re.compile(r"\s*,\s*|\s+")
_HEMISPHERES = ("EW", "NS")  # of x and of y, positive first


@dataclass(frozen=True, kw_only=True)
class CellReader:
    """Reads the rows of one block, in any dialect."""

    dialect: Dialect
    coordinates: Sequence[str]
    """The columns chosen as x and y, which alone may be written as angles."""
    markers: set[str]
    """The user's markers of missing values."""
    locate: Locate

    def read(self, rows: Rows, *, numbers: list[str], labels: list[str]) -> tuple[Batch, Rows]:
        """The columns `numbers` and `labels`, and those of `rows` that they come from."""
        table, kept = self._split_rows(rows)
        batch = {name: np.array(self._column(table, name), dtype=object) for name in labels}
        for name in numbers:
            batch[name] = self._parse_column(name, self._column(table, name), kept.places)
        return batch, kept

    def _split_rows(self, rows: Rows) -> tuple[list[list[str]], Rows]:
        """The cells of each row that is neither a header nor a footer, and those rows."""
        table = []
        kept = Rows(lines=[], places=[], segments=[])
        footer_start = self._footer_start(rows.lines)
        for row, (line, place, segment) in enumerate(zip(*rows, strict=True)):
            cells = self._cells(line)
            if self._is_header(cells):  # files that were joined repeat it
                continue
            if row >= footer_start:
                notify(f'{self.locate(place)}: "{line.strip()[:QUOTED_LENGTH]}" was taken as a footer.')
                continue
            self._check_width(cells, place)
            table.append(cells)
            kept.lines.append(line)
            kept.places.append(place)
            kept.segments.append(segment)
        return table, kept

    def _cells(self, line: str) -> list[str]:
        """A line that does not split at the table's delimiter may do so at another of GMT's."""
        cells = split(line, self.dialect.delimiter)
        if len(cells) == 1 and self.dialect.delimiter in _GMT_DELIMITERS and not self.dialect.has_decimal_commas:
            return _ANY_GMT_DELIMITER.split(line.strip())
        return cells

    def _is_header(self, cells: list[str]) -> bool:
        if not self.dialect.named:
            return False
        columns = self.dialect.columns
        return [cell.casefold() for cell in cells[: len(columns)]] == [name.casefold() for name in columns]

    def _check_width(self, cells: list[str], place: int) -> None:
        """Empty cells beyond the last column do no harm."""
        width = len(self.dialect.columns)
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{self.locate(place)}: {len(cells)} fields, but the table has {width}. "
                "Correct the line, or give the right --delimiter."
            )

    def _footer_start(self, lines: list[str]) -> int:
        """Where the last few lines start that hold words and no coordinates, such as totals and credits."""
        earliest = max(len(lines) - _MAX_FOOTER, 0)
        start = len(lines)
        while start > earliest and self._could_be_footer(lines[start - 1]):
            start -= 1
        return start

    def _could_be_footer(self, line: str) -> bool:
        if not _WORD.search(line):
            return False
        if is_total(line):
            return True
        columns = self.dialect.columns
        cells = self._cells(line)
        if len(cells) < len(columns):  # with several numbers, it is a row that was cut short
            return sum(map(is_numeric, cells)) < MIN_NUMBERS
        coordinates = self.coordinates or self.dialect.numeric[:MIN_NUMBERS]
        return not any(is_numeric(cells[columns.index(name)]) for name in coordinates)

    def _column(self, table: list[list[str]], name: str) -> list[str]:
        index = self.dialect.columns.index(name)
        return [cells[index] for cells in table]

    def _parse_column(self, name: str, cells: list[str], places: list[int]) -> np.ndarray:
        mark = self.dialect.decimal_marks[name]
        hemispheres_of = dict(zip(self.coordinates, _HEMISPHERES, strict=False))
        hemispheres = hemispheres_of.get(name, "")
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = np.nan if cell in self.markers else parse_number(cell, mark, hemispheres)
            except ValueError as error:
                where = self.locate(places[row])
                raise InputError(f'{where}: "{cell[:QUOTED_LENGTH]}" in column "{name}" {error}.') from None
        return values
