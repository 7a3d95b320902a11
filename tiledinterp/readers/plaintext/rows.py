"""Telling the rows of a text table from the comments and the labels of segments between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from tiledinterp.errors import InputError
from tiledinterp.readers.numbers import is_numeric
from tiledinterp.readers.plaintext.cells import PADDING, SEGMENT_MARK, ends_in_quotes, is_comment, is_line_label, split
from tiledinterp.readers.plaintext.dialect import Dialect
from tiledinterp.readers.plaintext.shape import MIN_NUMBERS

Locate = Callable[[int], str]
"""Turns the place of a line in its block into the file's name and line number, for a message."""

_BLANK = PADDING + "\x1a"  # with the mark that ends a DOS file
_MAX_QUOTED_LENGTH = 10_000  # characters. A quotation mark that stays open for longer is a stray one.


class Rows(NamedTuple):
    """The lines of a block that hold data."""

    lines: list[str]
    places: list[int]
    """Where each is in the block."""
    segments: list[str]
    """The label of the segment that each belongs to."""


class RowFinder:
    """Picks out the rows of one block after another, and remembers which segment it is in."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._segment = ""
        self._segments_seen = 0

    def find(self, text: str, locate: Locate) -> Rows:
        """The rows of a block, each on one line."""
        rows = Rows(lines=[], places=[], segments=[])
        lines = enumerate(text.split("\n"))
        for place, line in lines:
            bare = line.strip()
            if not bare[:1].isdigit():  # most rows start with a digit, and need no closer look
                if _starts_segment(bare) and not self._is_row_like_comment(bare):
                    self._enter_segment(bare)
                    continue
                if self._is_remark(bare):
                    continue
            if '"' in line and self._dialect.delimiter != " ":
                line = self._with_quote_closed(line, lines, place=place, locate=locate)
            rows.lines.append(line)
            rows.places.append(place)
            rows.segments.append(self._segment)
        return rows

    def _enter_segment(self, bare: str) -> None:
        self._segments_seen += 1
        if bare.startswith(SEGMENT_MARK):  # GMT's titles may be empty or repeat, so they are numbered
            title = bare.removeprefix(SEGMENT_MARK).strip()
            self._segment = f"{self._segments_seen}: {title}"
        else:
            self._segment = " ".join(bare.split())

    def _is_remark(self, bare: str) -> bool:
        """Whether a trimmed line is blank or a comment."""
        if not bare.strip(_BLANK):
            return True
        return is_comment(bare) and not self._is_row_like_comment(bare)

    def _is_row_like_comment(self, bare: str) -> bool:
        """Whether a line only seems to be a comment: in a first column of names, #12 is a name."""
        if not is_comment(bare) or self._dialect.columns[0] in self._dialect.numeric:
            return False
        mark_stands_alone = not bare[1:2].strip()
        return not mark_stands_alone and self._is_row(bare)

    def _is_row(self, line: str) -> bool:
        """Whether a line has as many fields as the table, and numbers where it should."""
        columns = self._dialect.columns
        cells = split(line, self._dialect.delimiter)
        if len(cells) != len(columns):
            return False
        return all(is_numeric(cells[columns.index(name)]) for name in self._dialect.numeric[:MIN_NUMBERS])

    def _with_quote_closed(self, line: str, following: Iterator[tuple[int, str]], *, place: int, locate: Locate) -> str:
        """A line, joined with as many of the `following` as its quoted cells run over."""
        while ends_in_quotes(line, self._dialect.delimiter):
            _, more = next(following, (None, None))
            # A line that is a row in itself shows that the quotation mark was a slip.
            if more is None or len(line) > _MAX_QUOTED_LENGTH or self._is_row(more):
                raise InputError(f"{locate(place)}: a quotation mark is not closed. Correct it.")
            line += " " + more
        return line


def _starts_segment(bare: str) -> bool:
    return bare.startswith(SEGMENT_MARK) or is_line_label(bare)
