"""Text tables: CSV and its relatives, Geosoft XYZ, GMT segments and GSLIB.

Each block of lines is tried three ways, from fast to patient: by Arrow as it is; by Arrow once comments and
padding are gone; and cell by cell, which reads every dialect and names the line of anything it cannot.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from tiledinterp.readers.lines import Lines
from tiledinterp.readers.plaintext.by_arrow import read_by_arrow
from tiledinterp.readers.plaintext.by_cell import CellReader
from tiledinterp.readers.plaintext.cells import COMMENT_MARKS, SEGMENT_MARK, is_line_label, is_total
from tiledinterp.readers.plaintext.delimiter import DELIMITERS
from tiledinterp.readers.plaintext.dialect import sniff
from tiledinterp.readers.plaintext.head import read_head
from tiledinterp.readers.plaintext.rows import Locate, RowFinder
from tiledinterp.readers.streams import open_bytes, plain_size
from tiledinterp.readers.table import Batch, Part, ReadOptions, Table

_BLOCK = 2**22  # bytes that are parsed at once, which bounds the memory needed
_PART = 2**26  # bytes that one worker reads
_WHOLE_FILE = (0, 2**62)  # a part that no file outgrows
_SEGMENT_SEARCH = 2000  # lines of data in which a segment must start, for the file to count as having any
_SEGMENT_COLUMN = "segment"
_COMMENT_LINE = re.compile(rb"\n[ \t]*[%s]" % re.escape(COMMENT_MARKS.encode()))


class TextTable(Table):
    """A table of text, in whatever dialect."""

    takes: tuple[str, ...] = ("encoding", "delimiter", "decimal")

    def __init__(self, path: str, options: ReadOptions, opener: Callable[[], Any] | None = None) -> None:
        self.path = path
        self._markers = {str(marker).strip() for marker in options.nodata}
        self._lines = Lines.of(path, opener or partial(open_bytes, path), options.encoding)

        head = read_head(self._lines)
        self._dialect = sniff(path, head, options)
        self._row_finder = RowFinder(self._dialect)
        self.columns = list(self._dialect.columns)
        self.numeric = self._dialect.numeric
        self.named = self._dialect.named

        segmented_kind = _segmented_kind(head[: self._dialect.first_row + _SEGMENT_SEARCH])
        if segmented_kind:
            self.groups = f"{_SEGMENT_COLUMN} label" if _SEGMENT_COLUMN in self.columns else _SEGMENT_COLUMN
        self.format = self._describe(segmented_kind or self._dialect.kind)

    def attributes(self, column: str) -> dict[str, str]:
        if column in self._dialect.units:
            return {"units": self._dialect.units[column]}
        return {}

    def parts(self) -> list[Part]:
        size = plain_size(self.path) if self._lines.splittable else None
        if size is None:
            return [None]
        return [(start, start + _PART) for start in range(0, size, _PART)]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        start, stop = part or _WHOLE_FILE
        preamble_lines = self._dialect.first_row if start == 0 else 0
        lines_read = 0
        for block in self._lines.blocks(_BLOCK, start, stop):
            if lines_read < preamble_lines:
                *preamble, block = block.split(b"\n", preamble_lines - lines_read)
                # It has no rows, but may hold the label of the first segment.
                self._row_finder.find(b"\n".join(preamble).decode(), self._locator(start, lines_read))
                lines_read += len(preamble)
            if block:
                yield self._read_block(block, numbers=numbers, labels=labels, locate=self._locator(start, lines_read))
                lines_read += block.count(b"\n")

    def _describe(self, kind: str) -> str:
        details = [kind]
        if self._dialect.delimiter in DELIMITERS:
            details.append(DELIMITERS[self._dialect.delimiter])
        if self._dialect.has_decimal_commas:
            details.append("decimal commas")
        if self._lines.encoding:
            details.append(self._lines.encoding)
        return ", ".join(details)

    def _read_block(self, block: bytes, *, numbers: list[str], labels: list[str], locate: Locate) -> Batch:
        """Try the three ways in turn."""
        label_columns = [name for name in labels if name != self.groups]  # segments are not a column of the file
        by_arrow = partial(
            read_by_arrow, dialect=self._dialect, numbers=numbers, labels=label_columns, markers=self._markers
        )
        ends_in_total = is_total(_last_line(block))  # which Arrow would take for a row

        if self.groups is None and not ends_in_total and not _has_comments(block):
            batch = by_arrow(block)
            if batch is not None:
                return batch

        rows = self._row_finder.find(block.decode(), locate)
        batch = None if ends_in_total else by_arrow(_tidy_block(rows.lines, self._dialect.delimiter))

        if batch is None:
            reader = CellReader(
                dialect=self._dialect, coordinates=self.coordinates, markers=self._markers, locate=locate
            )
            batch, rows = reader.read(rows, numbers=numbers, labels=label_columns)

        if self.groups is not None and self.groups in labels:
            batch[self.groups] = np.array(rows.segments, dtype=object)
        return batch

    def _locator(self, part_start: int, lines_before_block: int) -> Locate:
        """Names the lines of one block. Earlier parts are counted only once a message needs it, as that is slow."""

        def locate(place: int) -> str:
            lines_before_part = sum(block.count(b"\n") for block in self._lines.blocks(_BLOCK, 0, part_start))
            return f"{self.path}, line {lines_before_part + lines_before_block + place + 1}"

        return locate


def _segmented_kind(lines: list[str]) -> str | None:
    """The name of the format, if lines between the rows divide them into segments."""
    if any(is_line_label(line.strip()) for line in lines):
        return "Geosoft XYZ"
    if any(line.lstrip().startswith(SEGMENT_MARK) for line in lines):
        return "GMT segments"
    return None


def _last_line(block: bytes) -> str:
    start = block.rfind(b"\n", 0, -1) + 1
    return block[start:].decode()


def _has_comments(block: bytes) -> bool:
    if not any(mark.encode() in block for mark in COMMENT_MARKS):  # far quicker than the pattern
        return False
    return _COMMENT_LINE.search(b"\n" + block) is not None


def _tidy_block(lines: list[str], delimiter: str) -> bytes:
    """Rows as Arrow needs them. It takes every space for a delimiter, so runs of them become one."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    return "\n".join([*lines, ""]).encode()
