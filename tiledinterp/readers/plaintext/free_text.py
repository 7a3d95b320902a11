"""Descriptions of several words at the end of rows that white space divides, as in PNEZD and GHCN files."""

from __future__ import annotations

from collections import Counter

from tiledinterp.readers.numbers import is_gap, is_numeric, is_quantity
from tiledinterp.readers.plaintext.cells import MIN_NUMBERS, split

_REGULAR_SHARE = 0.9  # of the rows. If so many have one length and end in a number, the others are broken.
_FEWEST_DESCRIBED = 2  # rows. Words after a single one are as likely a slip.


def width_with_free_text(sample: list[str], lines: list[str], header_widths: set[int]) -> int | None:
    """The number of columns, if the last is text of varying length. `sample` is some rows from among `lines`."""
    starts = Counter(_end_of_numbers(split(line, " ")) for line in sample)
    starts.pop(None, None)
    if not starts:
        return None
    start = min(place for place, count in starts.items() if place and count == max(starts.values()))
    if start in header_widths or all(len(split(line, " ")) <= start for line in sample):
        return None

    rows = [row for row in (split(line, " ") for line in lines) if _has_numbers_before(row, start)]
    described = [row for row in rows if len(row) > start and not is_numeric(row[start])]
    lengths = Counter(len(row) for row in rows if len(row) == start) + Counter(map(len, described))
    if not described or len(lengths) <= 1:
        return None
    if start + 1 in header_widths:
        return start + 1
    usual_length, _ = lengths.most_common(1)[0]
    if usual_length in header_widths or len(described) < _FEWEST_DESCRIBED:
        return None
    regular = sum(len(row) == usual_length > start and any(map(is_numeric, row[start:])) for row in rows)
    return None if regular >= _REGULAR_SHARE * len(rows) else start + 1


def _end_of_numbers(row: list[str]) -> int | None:
    """The place after the first run of numbers that could be a point."""
    run = 0
    for place, cell in enumerate(row):
        if is_numeric(cell) or is_gap(cell) or is_quantity(cell):
            run += 1
        elif run >= MIN_NUMBERS:
            return place
        else:
            run = 0
    return len(row) if run >= MIN_NUMBERS else None


def _has_numbers_before(row: list[str], start: int) -> bool:
    return len(row) >= start and all(map(is_numeric, row[start - MIN_NUMBERS : start]))
