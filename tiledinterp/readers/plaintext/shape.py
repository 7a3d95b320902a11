"""What a sample of rows shows of a text table: how wide it is, and which columns hold numbers."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from tiledinterp.errors import InputError
from tiledinterp.readers.numbers import is_gap, is_numeric
from tiledinterp.readers.plaintext.cells import split
from tiledinterp.readers.table import MAX_COLUMNS

MIN_NUMBERS = 2  # in a row of data: a coordinate and a value

_SEARCHED_CELLS = 500  # of each row, for those numbers, so that a very wide table stays quick
_VOTING_CELLS = 12  # the last of a column, which are the least likely to be of a header, decide if it holds numbers
_XYZ_COLUMNS = 3  # x, y and a value, which a table is expected to have even if one of them starts empty
_CENSORED = re.compile(r"[<>]=? ?[\d.,]")  # a detection limit, such as "<0.1" or ">= 500"


@dataclass(frozen=True, kw_only=True)
class Shape:
    """The columns of a table, before they have names. They go by their place, counted from 0."""

    delimiter: str
    width: int
    rows: list[list[str]]
    """The rows of the sample that have this width."""
    values: list[list[str]]
    """The cells of each column in those rows, without gaps and markers."""
    number_places: list[int]
    """The columns in which at least half the values are numbers."""
    markers: set[str]
    """The user's markers of missing values."""

    def reaches_all_numbers(self, cells: list[str]) -> bool:
        """Whether a line is long enough to have a cell in every column of numbers."""
        return len(cells) > max(self.number_places, default=0)

    def may_hold_numbers(self, place: int) -> bool:
        """Whether a column is one of numbers, or could prove to be one further down."""
        if place in self.number_places:
            return True
        if self.values[place]:
            return any(_CENSORED.match(cell) for cell in self.values[place])
        # A column that starts with nothing but markers may still hold numbers, and so may an empty one that is needed.
        has_markers = any(row[place] for row in self.rows)
        return has_markers or len(self.number_places) < _XYZ_COLUMNS

    def used_width(self) -> int:
        """The width without the empty columns that trailing delimiters make."""
        width = self.width
        while width > _XYZ_COLUMNS and not self.values[width - 1]:
            width -= 1
        return width


def find_shape(path: str, sample: list[str], *, wordy_lines: list[str], delimiter: str, markers: set[str]) -> Shape:
    """Measure `sample`, some lines from the body of a table. `wordy_lines` have no digits, and may be its header."""
    rows = [split(line, delimiter) for line in sample]
    data_rows = [row for row in rows if _looks_like_data(row)]
    if data_rows:
        rows = data_rows

    header_widths = {len(split(line, delimiter)) for line in wordy_lines}
    width = _usual_width(rows, header_widths)
    if width > MAX_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Export only those you need.")

    rows = [row for row in rows if len(row) == width]
    values = [_without_gaps(column, markers) for column in zip(*rows, strict=True)]
    number_places = [place for place, cells in enumerate(values) if _are_mostly_numbers(cells)]
    return Shape(
        delimiter=delimiter, width=width, rows=rows, values=values, number_places=number_places, markers=markers
    )


def _looks_like_data(row: list[str]) -> bool:
    return sum(map(is_numeric, row[:_SEARCHED_CELLS])) >= MIN_NUMBERS


def _usual_width(rows: list[list[str]], header_widths: set[int]) -> int:
    """The commonest width. A tie goes to one that a header has, and then to that of the later row."""
    votes = Counter(len(row) for row in reversed(rows))
    return max(votes, key=lambda width: (votes[width], width in header_widths))


def _without_gaps(cells: tuple[str, ...], markers: set[str]) -> list[str]:
    return [cell for cell in cells if not is_gap(cell) and cell not in markers]


def _are_mostly_numbers(cells: list[str]) -> bool:
    if not cells:
        return False
    voters = cells[-_VOTING_CELLS:]
    return sum(map(is_numeric, voters)) >= len(voters) / 2
