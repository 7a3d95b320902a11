"""Working out from its first lines how a text table is laid out."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from tiledinterp.errors import InputError
from tiledinterp.readers.plaintext.cells import ends_in_quotes, has_unpaired_quote, is_content, split
from tiledinterp.readers.plaintext.decimals import find_decimal_marks
from tiledinterp.readers.plaintext.delimiter import find_delimiter
from tiledinterp.readers.plaintext.header import MAX_PREAMBLE, Header, find_header
from tiledinterp.readers.plaintext.shape import Shape, find_shape
from tiledinterp.readers.table import ReadOptions

_SAMPLE_ROWS = 60  # enough to outvote a few odd lines
_SEARCHED_LINES = MAX_PREAMBLE + _SAMPLE_ROWS  # so that a whole sample fits below the longest preamble
_MAX_QUOTED_LINES = 20  # of one cell. A quotation mark that stays open for longer is a stray one.
_DELIMITERS_WITH_QUOTES = ",;\t"  # those that spreadsheets write, with line breaks inside quoted cells
# Excel's first line "sep=;", which may have been quoted and padded when it was saved again.
_DECLARED_DELIMITER = re.compile(r'(?i)"?sep=(.)"?[,;\s]*')
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """The layout of a text table."""

    kind: str
    """The name of the format, for people."""
    delimiter: str
    columns: list[str]
    named: bool
    """False if the file gives no names, so that the columns are called 1, 2, 3 and so on."""
    numeric: list[str]
    """The columns that hold numbers."""
    first_row: int
    """The number of lines before the data."""
    decimal_marks: dict[str, str | None]
    """The decimal mark of each column, or None if that is not known."""
    units: dict[str, str]

    @property
    def has_decimal_commas(self) -> bool:
        return "," in self.decimal_marks.values()


def sniff(path: str, lines: list[str], options: ReadOptions) -> Dialect:
    """Find the delimiter, the header and the first row of data, and the decimal marks."""
    lines, options = _apply_declared_delimiter(lines, options)
    lines = _join_quoted_lines(lines)
    content = _content_by_line_number(lines)
    sample = _sample_of_body(path, content)

    delimiter = options.delimiter or find_delimiter(sample)
    markers = {str(marker) for marker in options.nodata}
    shape = find_shape(path, sample, wordy_lines=_wordy_lines(content), delimiter=delimiter, markers=markers)

    header = find_header(path, lines, shape)
    columns = header.columns if header.named else header.columns[: shape.used_width()]
    numeric = _numeric_columns(columns, shape, named=header.named)

    decimal_marks: dict[str, str | None]
    if options.decimal:
        decimal_marks = dict.fromkeys(columns, options.decimal)
    else:
        rows = shape.rows + _first_rows(content, header, shape)
        decimal_marks = find_decimal_marks(rows, columns=columns, numeric=numeric, delimiter=delimiter)

    return Dialect(
        kind=header.kind,
        delimiter=delimiter,
        columns=columns,
        named=header.named,
        numeric=numeric,
        first_row=header.first_row,
        decimal_marks=decimal_marks,
        units=header.units,
    )


def _apply_declared_delimiter(lines: list[str], options: ReadOptions) -> tuple[list[str], ReadOptions]:
    """Take a first line "sep=;" as the option, unless the user gave one. It is blanked, so that lines keep count."""
    declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
    if declared is None:
        return lines, options
    return ["", *lines[1:]], replace(options, delimiter=options.delimiter or declared[1])


def _join_quoted_lines(lines: list[str]) -> list[str]:
    """Put each quoted cell on one line, with empty lines in place of its others."""
    lines = list(lines)
    for start in range(len(lines)):
        if not any(ends_in_quotes(lines[start], delimiter) for delimiter in _DELIMITERS_WITH_QUOTES):
            continue
        end = _line_that_closes_quote(lines, start)
        if end is not None:
            lines[start] = " ".join(lines[start : end + 1])
            lines[start + 1 : end + 1] = [""] * (end - start)
    return lines


def _line_that_closes_quote(lines: list[str], start: int) -> int | None:
    stop = min(start + _MAX_QUOTED_LINES, len(lines))
    for line_number in range(start + 1, stop):
        if has_unpaired_quote(lines[line_number]):
            return line_number
    return None


def _content_by_line_number(lines: list[str]) -> dict[int, str]:
    """The first lines that could be titles, headers or rows."""
    content = [(line_number, line) for line_number, line in enumerate(lines) if is_content(line)]
    return dict(content[:_SEARCHED_LINES])


def _sample_of_body(path: str, content: dict[int, str]) -> list[str]:
    """The last lines with digits: past any title, yet short of the footer of a long file."""
    with_digits = [line for line in content.values() if _DIGIT.search(line)]
    if not with_digits:
        raise InputError(
            f"There are no valid points: {path} has no rows of numbers, or over {MAX_PREAMBLE:,} lines of header."
        )
    return with_digits[-_SAMPLE_ROWS:]


def _wordy_lines(content: dict[int, str]) -> list[str]:
    """The lines without digits that are early enough to be the header."""
    early = list(content.values())[:MAX_PREAMBLE]
    return [line for line in early if not _DIGIT.search(line)]


def _numeric_columns(columns: list[str], shape: Shape, *, named: bool) -> list[str]:
    numeric = []
    for place, name in enumerate(columns):
        # A column that the header leaves blank goes by its number. It is an index, as R and pandas write one.
        left_blank = named and name == str(place + 1)
        if shape.may_hold_numbers(place) and not left_blank:
            numeric.append(name)
    return numeric


def _first_rows(content: dict[int, str], header: Header, shape: Shape) -> list[list[str]]:
    """Rows from the top of the data, which may show a decimal mark that the sample does not."""
    body = [line for line_number, line in content.items() if line_number >= header.first_row]
    rows = [split(line, shape.delimiter) for line in body[:_SAMPLE_ROWS]]
    return [row for row in rows if len(row) == shape.width]
