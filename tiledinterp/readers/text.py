"""Text tables: CSV and its relatives, Geosoft XYZ, GMT segments and GSLIB.

Each block of lines is tried three ways, from fast to patient: by Arrow as it is; by Arrow once comments and
padding are gone; and cell by cell, which reads every dialect and names the line of anything it cannot.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from tiledinterp.errors import InputError, notify
from tiledinterp.readers.lines import MAX_LINE, Lines
from tiledinterp.readers.numbers import GAPS, is_numeric, parse_number
from tiledinterp.readers.plaintext.cells import (
    COMMENT_MARKS,
    REMARK_MARKS,
    ends_in_quotes,
    is_comment,
    is_line_label,
    split,
)
from tiledinterp.readers.plaintext.delimiter import DELIMITERS
from tiledinterp.readers.plaintext.dialect import sniff
from tiledinterp.readers.streams import open_bytes, plain_size
from tiledinterp.readers.table import Batch, Part, ReadOptions, Table, arrow_floats

_HEAD, _BLOCK, _PART = 2**22, 2**22, 2**26
_SEGMENT = "segment"
_TOTAL = re.compile(r'(?i)[\s,;|"]*(grand )?(totals?|sum|soma|summe|mean|average|média):?"?[\t,;|]')
_REMARK = re.compile(rb"\n[ \t]*[%s]" % re.escape(COMMENT_MARKS.encode()))


class _Rows(NamedTuple):
    """The lines of a block that hold data."""

    lines: list[str]
    numbers: list[int]
    """Their places in the block."""
    segments: list[str]


class TextTable(Table):
    """A table of text, in whatever dialect."""

    takes: tuple[str, ...] = ("encoding", "delimiter", "decimal")

    def __init__(self, path: str, options: ReadOptions, opener: Callable[[], Any] | None = None) -> None:
        self.path, self._missing = path, {str(marker).strip() for marker in options.nodata}
        self._lines = Lines.of(path, opener or partial(open_bytes, path), options.encoding)
        head = self._head()
        self._dialect = dialect = sniff(path, head, options)
        self.columns, self.numeric, self.named = list(dialect.columns), dialect.numeric, dialect.named
        marks = {
            line.lstrip()[:1] if not is_line_label(line.strip()) else "Line"
            for line in head[: dialect.first_row + 2000]
        }
        kind = "Geosoft XYZ" if "Line" in marks else "GMT segments" if ">" in marks else dialect.kind
        if marks & {"Line", ">"}:
            self.groups = _SEGMENT if _SEGMENT not in self.columns else f"{_SEGMENT} label"
        details = [
            DELIMITERS.get(dialect.delimiter),
            "decimal commas" * ("," in dialect.decimal_marks.values()),
            self._lines.encoding,
        ]
        self.format = ", ".join(filter(None, [kind, *details]))
        self._segment, self._segments = "", 0

    def attributes(self, column: str) -> dict[str, str]:
        return {"units": self._dialect.units[column]} if column in self._dialect.units else {}

    def parts(self) -> list[Part]:
        size = plain_size(self.path) if self._lines.splittable else None
        return [None] if size is None else [(start, start + _PART) for start in range(0, size, _PART)]

    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        start, stop = part or (0, 2**62)
        before, wanted = 0, [name for name in labels if name != self.groups]
        for block in self._lines.blocks(_BLOCK, start, stop):
            count, skip = block.count(b"\n"), 0 if start else max(self._dialect.first_row - before, 0)
            if skip:  # the preamble, in which only the label of the first segment matters
                *preamble, block = block.split(b"\n", min(skip, count))
                self._rows(b"\n".join(preamble).decode(), start, before)
            before += min(skip, count)
            if block:
                yield self._parse(block, numbers, wanted, self.groups in labels, start, before)
            before += count - min(skip, count)

    def _head(self) -> list[str]:
        """Enough lines to reach well into the data."""
        lines: list[str] = []
        for block in itertools.islice(self._lines.blocks(2**16), _HEAD // 2**16):
            lines += block.decode().split("\n")[:-1]
            recent = lines[-150::15]
            numbers = sum(is_numeric(cell) for line in recent for cell in re.split(r"[\s;|,\"]+", line)[:40])
            if len(lines) > 150 and numbers >= 20 and not any(line.startswith(tuple(REMARK_MARKS)) for line in recent):
                break
        return lines

    def _parse(
        self, block: bytes, numbers: list[str], labels: list[str], segments: bool, start: int, before: int
    ) -> Batch:
        totalled = _TOTAL.match(block[block.rfind(b"\n", 0, -1) + 1 :].decode())
        plain = not any(mark.encode() in block for mark in COMMENT_MARKS) or not _REMARK.search(b"\n" + block)
        batch = self._by_arrow(block, numbers, labels) if plain and not totalled and self.groups is None else None
        if batch is not None:
            return batch
        rows = self._rows(block.decode(), start, before)
        spaced = self._dialect.delimiter == " "
        text = "\n".join([*(" ".join(line.split()) for line in rows.lines), ""] if spaced else [*rows.lines, ""])
        batch = None if totalled else self._by_arrow(text.encode(), numbers, labels)
        if batch is None:
            rows, batch = self._by_cell(rows, numbers, labels, start, before)
        return batch | ({self.groups: np.array(rows.segments, dtype=object)} if segments and self.groups else {})

    def _rows(self, text: str, start: int, before: int) -> _Rows:
        rows, lines = _Rows([], [], []), enumerate(text.split("\n"))
        delimiter = self._dialect.delimiter
        for number, line in lines:
            bare = line.strip()
            if not bare[:1].isdigit() and self._is_remark(bare):
                continue
            while '"' in line and delimiter != " " and ends_in_quotes(line, delimiter):
                if (more := next(lines, None)) is None or len(line) > 10_000 or self._is_row(more[1]):
                    raise InputError(
                        f"{self._where(start, before + number)}: a quotation mark is not closed. Correct it."
                    )
                line += " " + more[1]
            rows.lines.append(line)
            rows.numbers.append(number)
            rows.segments.append(self._segment)
        return rows

    def _is_row(self, line: str) -> bool:
        """Whether a line has as many fields as the table, and numbers where it should."""
        cells = split(line, self._dialect.delimiter)
        numbers = (is_numeric(cells[self.columns.index(name)]) for name in self.numeric[:2])
        return len(cells) == len(self.columns) and all(numbers)

    def _is_remark(self, bare: str) -> bool:
        """Whether a line holds no data. One that starts a segment is noted."""
        if not bare.strip(',;|\t "\x1a'):
            return True
        if is_comment(bare) and self.columns[0] not in self.numeric and bare[1:2].strip() and self._is_row(bare):
            return False  # in a column of names, #12 is a name
        if bare[0] == ">" or is_line_label(bare):
            self._segments += 1
            self._segment = " ".join(bare.split()) if bare[0] != ">" else f"{self._segments}: {bare[1:].strip()}"
            return True
        return is_comment(bare)

    def _by_arrow(self, block: bytes, numbers: list[str], labels: list[str]) -> Batch | None:
        marks = {self._dialect.decimal_marks[name] for name in numbers}
        if len(marks) > 1 or not block or (marks == {None} and (b"," in block or b"." in block)):
            return None
        delimiter, first = self._dialect.delimiter, block[: block.find(b"\n")]
        spare = max(first.count(delimiter.encode()) + 1 - len(self.columns), 0) * first.endswith(delimiter.encode())
        names = [str(at) for at in range(len(self.columns) + spare)]
        place = {name: str(at) for at, name in enumerate(self.columns)}
        kinds = {place[n]: pa.string() for n in labels} | {place[n]: pa.float64() for n in numbers}
        kinds |= dict.fromkeys(names[len(self.columns) :], pa.null())
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(column_names=names, block_size=MAX_LINE),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=kinds,
                    include_columns=list(kinds),
                    null_values=[*GAPS, *self._missing] if delimiter != " " else [*GAPS[1:], *self._missing],
                    decimal_point=next(iter(marks), None) or ".",
                ),
            )
        except pa.ArrowInvalid:
            return None
        floats = {name: arrow_floats(table[place[name]]) for name in numbers}
        # An open quote swallows lines without complaint, and a row of bare separators is no sample.
        blank = bool(floats) and np.logical_and.reduce([np.isnan(column) for column in floats.values()]).any()
        if blank or table.num_rows != block.count(b"\n"):
            return None
        texts = {name: table[place[name]].cast(pa.string()).to_pylist() for name in labels}
        return {
            name: np.array([(cell or "").strip() for cell in column], dtype=object) for name, column in texts.items()
        } | floats

    def _by_cell(
        self, rows: _Rows, numbers: list[str], labels: list[str], start: int, before: int
    ) -> tuple[_Rows, Batch]:
        kept, table, width = _Rows([], [], []), [], len(self.columns)
        footer = self._footer(rows.lines)
        for at, (line, number, segment) in enumerate(zip(*rows, strict=True)):
            cells = self._cells(line)
            if self.named and [cell.casefold() for cell in cells[:width]] == [name.casefold() for name in self.columns]:
                continue  # files that were joined repeat their header
            if at >= footer:
                notify(f'{self._where(start, before + number)}: "{line.strip()[:60]}" was taken as a footer.')
                continue
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{self._where(start, before + number)}: {len(cells)} fields, but the table has {width}. "
                    "Correct the line, or give the right --delimiter."
                )
            table.append(cells)
            kept.numbers.append(number)
            kept.segments.append(segment)
        batch = {name: np.array([cells[self.columns.index(name)] for cells in table], dtype=object) for name in labels}
        for name in numbers:
            at, values = self.columns.index(name), np.empty(len(table))
            mark, hemispheres = (
                self._dialect.decimal_marks[name],
                dict(zip(self.coordinates, ("EW", "NS"), strict=False)).get(name, ""),
            )
            for row, cells in enumerate(table):
                try:
                    values[row] = np.nan if cells[at] in self._missing else parse_number(cells[at], mark, hemispheres)
                except ValueError as error:
                    where = self._where(start, before + kept.numbers[row])
                    raise InputError(f'{where}: "{cells[at][:60]}" in column "{name}" {error}.') from None
            batch[name] = values
        return kept, batch

    def _footer(self, lines: list[str]) -> int:
        """Where the last few lines start that hold words and no coordinates, such as totals and credits."""
        start, places = len(lines), [self.columns.index(name) for name in self.coordinates or self.numeric[:2]]
        while start > max(len(lines) - 20, 0) and re.search(r"[^\W\d_]{3}", lines[start - 1]):
            cells = [] if _TOTAL.match(lines[start - 1]) else self._cells(lines[start - 1])
            if len(cells) >= len(self.columns) and any(is_numeric(cells[place]) for place in places):
                break
            if len(cells) < len(self.columns) and sum(map(is_numeric, cells)) > 1:
                break
            start -= 1
        return start

    def _cells(self, line: str) -> list[str]:
        cells, delimiter = split(line, self._dialect.delimiter), self._dialect.delimiter
        if (
            len(cells) == 1 and delimiter in ", \t" and "," not in self._dialect.decimal_marks.values()
        ):  # GMT mixes them
            return re.split(r"\s*,\s*|\s+", line.strip())
        return cells

    def _where(self, start: int, line: int) -> str:
        earlier = sum(block.count(b"\n") for block in self._lines.blocks(_BLOCK, 0, start))
        return f"{self.path}, line {earlier + line + 1}"
