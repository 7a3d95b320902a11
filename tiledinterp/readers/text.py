"""Text tables: CSV and its relatives, and the survey formats that put a header above such a table.

Each block of lines is tried in three ways, fastest first: by Arrow as it is; by Arrow without comments and padding; and
cell by cell, which reads every dialect and names the line of any cell that it cannot parse.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from tiledinterp.readers.doubts import none_of
from tiledinterp.readers.lines import WHOLE_FILE, Lines
from tiledinterp.readers.plaintext.by_arrow import read_by_arrow
from tiledinterp.readers.plaintext.by_cell import CellReader
from tiledinterp.readers.plaintext.cells import COMMENT_MARKS, SEGMENT_MARK
from tiledinterp.readers.plaintext.cuts import Block, cut_blocks, cut_near, last_line_before
from tiledinterp.readers.plaintext.decoding import Decoder
from tiledinterp.readers.plaintext.delimiter import DELIMITERS
from tiledinterp.readers.plaintext.dialect import sniff
from tiledinterp.readers.plaintext.head import read_head
from tiledinterp.readers.plaintext.rows import Locate, RowFinder
from tiledinterp.readers.table import SEGMENTS, Batch, Doubt, Part, ReadOptions, Table

_BLOCK = 2**22  # bytes that are parsed at once, which bounds the memory needed
_PART = 2**26  # bytes that one worker reads
_SEGMENT_COLUMN = "segment"
_GMT = "GMT segments"
_COMMENT_LINE = re.compile(rb"\n[ \t]*[%s]" % re.escape(COMMENT_MARKS.encode()))


class TextTable(Table):
    """A table of text, in whatever dialect."""

    takes: tuple[str, ...] = ("encoding", "delimiter", "decimal", "censored")

    def __init__(self, path: str, options: ReadOptions, content: bytes | None = None) -> None:
        self.path = path
        self._markers = options.markers
        self._censored = options.censored
        self._lines = Lines.of(path, options.encoding, content)

        head = read_head(self._lines)
        self._dialect = sniff(path, head, options)
        header = self._dialect.header
        self.columns = [*self._dialect.columns, *header.constants]
        self.numeric = [*self._dialect.numeric, *header.constants]
        self.named = header.named
        self.xy = header.xy
        self.signed = [name for name, angle in self._dialect.angles.items() if angle.counts_backward]

        self._segmented_kind = self._find_segments(head)
        if self._segmented_kind:
            self.groups = f"{_SEGMENT_COLUMN} label" if _SEGMENT_COLUMN in self.columns else _SEGMENT_COLUMN
        self.format = self._describe(self._segmented_kind or header.kind)

    def attributes(self, column: str) -> dict[str, str]:
        return {"units": self._dialect.units[column]} if column in self._dialect.units else {}

    def doubts(self, used: Sequence[str]) -> list[Doubt]:
        doubts = []
        for column, judges, scheme in self._dialect.flags:
            keep = scheme and none_of(column, list(map(float, scheme.doubtful)))
            doubts.append(Doubt(column, [name for name in judges if name in used], keep, harmless=("", "0", "1")))
        return doubts

    def parts(self) -> list[Part]:
        # The number of a GMT segment and the position of an ODV row depend on lines that may be far above.
        is_sequential = self._segmented_kind == _GMT or self._dialect.header.station_width > 0
        return [None] if is_sequential else self._lines.parts(_PART)

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        constants = self._dialect.header.constants
        applied = {flag.column for flag in self._dialect.flags}
        quicker = [name for name in labels if name in self.codes and name in self.numeric and name not in applied]
        numbers, labels = [*numbers, *quicker], [name for name in labels if name not in quicker]
        decoder = Decoder(
            self.path,
            self._dialect,
            numbers=[name for name in numbers if name not in constants],
            coordinates=self.coordinates,
            censored=self._censored,
        )
        texts = [name for name in dict.fromkeys([*labels, *decoder.labels]) if name in self._dialect.columns]
        finder = self._row_finder(self.lines)
        first_row = self._dialect.header.first_row
        cut = partial(cut_near, self._lines, first_row=first_row, is_whole_row=finder.is_whole_row)
        start, stop = map(cut, part) if part else WHOLE_FILE

        lines_read = first_row if start == 0 else 0
        for block in cut_blocks(self._body(finder, start, stop), finder.is_whole_row):
            line_count = block.text.count(b"\n")
            batch, row_count = self._read_block(
                block,
                finder,
                line_count=line_count,
                numbers=decoder.numbers,
                labels=texts,
                locate=partial(self._lines.locate, start, lines_read),
            )
            lines_read += line_count
            decoder.decode(batch)
            batch |= {name: np.full(row_count, value) for name, value in constants.items()}
            if self.groups is not None and self.groups in labels:
                batch[self.groups] = batch[SEGMENTS]
            if row_count:
                yield batch

    def _row_finder(self, counts: Counter[str]) -> RowFinder:
        return RowFinder(self._dialect, coordinates=self.coordinates, counts=counts)

    def _find_segments(self, head: list[str]) -> str | None:
        """Return the name of the format if label lines divide the first rows into segments, and otherwise None."""
        header = self._dialect.header
        finder = self._row_finder(Counter())
        lines = (line.strip() for number, line in enumerate(head) if number not in header.line_kinds)
        labels = [line for line in lines if not line[:1].isdigit() and finder.is_label(line)]
        if not labels:
            return None
        return _GMT if all(label.startswith(SEGMENT_MARK) for label in labels) else "Geosoft XYZ"

    def _describe(self, kind: str) -> str:
        details = [kind]
        if self._dialect.delimiter in DELIMITERS:
            details.append(DELIMITERS[self._dialect.delimiter])
        if self._dialect.has_decimal_commas:
            details.append("decimal commas")
        if self._lines.encoding:
            details.append(self._lines.encoding)
        return ", ".join(details)

    def _body(self, finder: RowFinder, start: int, stop: int) -> Iterator[bytes]:
        """Return the blocks of a part that lie below the header, and tell `finder` about the lines above them."""
        blocks = self._lines.blocks(_BLOCK, start, stop)
        if start > 0:
            if self._segmented_kind and (label := last_line_before(self._lines, start, finder.is_label)):
                finder.enter_segment(label)
            return blocks

        preamble: list[bytes] = []
        rest = b""
        while (missing := self._dialect.header.first_row - len(preamble)) and (block := next(blocks, b"")):
            *above, rest = block.split(b"\n", missing)
            preamble += above
        finder.pass_preamble([line.decode() for line in preamble])
        return itertools.chain([rest], blocks)

    def _read_block(
        self, block: Block, finder: RowFinder, *, line_count: int, numbers: list[str], labels: list[str], locate: Locate
    ) -> tuple[Batch, int]:
        """Read a block in the fastest way that works. Return its columns and its number of rows."""
        by_arrow = partial(read_by_arrow, dialect=self._dialect, numbers=numbers, labels=labels, markers=self._markers)

        # Arrow can confirm that every line is a row only if it has numeric columns to parse.
        is_plain = numbers and not (self.groups or finder.segment or self._dialect.header.station_width)
        if is_plain and not block.is_tail and not _has_comments(block.text):
            batch = by_arrow(block.text, line_count=line_count)
            if batch is not None:
                return batch, line_count

        rows = finder.find(block.text.decode(), locate)
        if block.is_tail:
            rows = finder.without_footer(rows, locate)
        batch = by_arrow(self._dialect.layout.tidied(rows.lines), line_count=len(rows.lines))
        if batch is None:
            reader = CellReader(
                dialect=self._dialect,
                coordinates=self.coordinates,
                codes=self.codes,
                markers=self._markers,
                censored=self._censored,
                locate=locate,
            )
            batch = reader.read(rows, numbers=numbers, labels=labels)

        if self.groups or any(rows.segments):
            batch[SEGMENTS] = np.array(rows.segments, dtype=object)
        return batch, len(rows.lines)


def _has_comments(block: bytes) -> bool:
    if not any(mark.encode() in block for mark in COMMENT_MARKS):  # far quicker than the pattern
        return False
    return _COMMENT_LINE.search(b"\n" + block) is not None
