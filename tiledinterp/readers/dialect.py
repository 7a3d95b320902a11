"""Working out from its first lines how a text table is laid out."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass, field, replace

from tiledinterp.errors import InputError, notify
from tiledinterp.readers.columns import names_coordinates
from tiledinterp.readers.numbers import decimal_marks, is_gap, is_numeric
from tiledinterp.readers.table import MAX_COLUMNS, ReadOptions, unique_names

MAX_PREAMBLE = 10_000  # lines
COMMENTS = "#/%!>"
LABEL = re.compile(r"(?i)(?:line|tie|trend|base|test|random)(?:\s+|(?=\d))[^\s,;|]+[,;|]*")
DELIMITERS = {";": "semicolons", "|": "bars", "\t": "tabs", ",": "commas", " ": "white space"}
_SAMPLE = 60  # rows


@dataclass
class Dialect:
    """The layout of a text table."""

    delimiter: str
    columns: list[str]
    named: bool
    numeric: list[str]
    first: int
    """The number of lines before the data."""
    kind: str = "text"
    marks: dict[str, str | None] = field(default_factory=dict)
    """The decimal mark of each column, or None if that is not known."""
    units: dict[str, str] = field(default_factory=dict)


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of a line."""
    if delimiter == " ":
        if '"' in line and re.search(r'(^|\s)"', line):
            return [cell.strip('"') if cell[0] == '"' else cell for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
        return line.partition(" #")[0].split()
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def ends_in_quotes(line: str, delimiter: str) -> bool:
    """Whether a quoted cell goes on in the next line."""
    if line.count('"') % 2 == 0:
        return False
    closed = re.sub(rf'(^|{re.escape(delimiter)}) *"(?:[^"]|"")*+"', r"\1", line)
    return re.search(rf'(^|{re.escape(delimiter)}) *"', closed) is not None


def is_comment(bare: str) -> bool:
    """Whether a trimmed line is one. A spreadsheet's #DIV/0! is a cell."""
    return bare[0] in COMMENTS and not re.match(r"#(N/A|[A-Z/0]+[!?])", bare)


def _joined(lines: list[str]) -> list[str]:
    """With each quoted cell on one line, and empty lines in place of its others."""
    lines = list(lines)
    for at in range(len(lines) - 1):
        if any(ends_in_quotes(lines[at], delimiter) for delimiter in ",;\t"):
            ends = (end for end in range(at + 1, min(at + 20, len(lines))) if lines[end].count('"') % 2)
            if (end := next(ends, None)) is not None:
                lines[at : end + 1] = [" ".join(lines[at : end + 1])] + [""] * (end - at)
    return lines


def sniff(path: str, lines: list[str], options: ReadOptions) -> Dialect:
    """Find the delimiter, the header and the first row of data, and the decimal marks."""
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\s]*', lines[0])):
        options, lines = replace(options, delimiter=options.delimiter or declared[1]), ["", *lines[1:]]
    lines = _joined(lines)
    content = [(number, line) for number, line in enumerate(lines) if _is_content(line)]
    # Past any title, yet short of any footer.
    sample = [line for _, line in content[: MAX_PREAMBLE + _SAMPLE] if re.search(r"\d", line)][-_SAMPLE:]
    if not sample:
        raise InputError(
            f"There are no valid points: {path} has no rows of numbers, or over {MAX_PREAMBLE:,} lines of header."
        )
    delimiter = options.delimiter or _delimiter(sample)
    rows = [split(line, delimiter) for line in sample]
    rows = [row for row in rows if sum(map(is_numeric, row[:500])) >= 2] or rows
    worded = {len(split(line, delimiter)) for _, line in content[:MAX_PREAMBLE] if not re.search(r"\d", line)}
    width = max(votes := Counter(map(len, reversed(rows))), key=lambda size: (votes[size], size in worded))
    if width > MAX_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Export only those you need.")
    rows = [row for row in rows if len(row) == width]
    missing = {str(marker) for marker in options.nodata}
    columns = [
        [cell for cell in column if not is_gap(cell) and cell not in missing] for column in zip(*rows, strict=True)
    ]
    numbers = [
        at for at, cells in enumerate(columns) if cells and 2 * sum(map(is_numeric, cells[-12:])) >= len(cells[-12:])
    ]
    dialect = _gslib(lines, delimiter, width) or _with_header(path, lines, delimiter, width, numbers, missing)
    censored = [at for at, cells in enumerate(columns) if any(re.match(r"[<>]=? ?[\d.,]", cell) for cell in cells)]
    # A column that starts with nothing but markers may still hold numbers.
    blank = [at for at, cells in enumerate(columns) if not cells and (len(numbers) < 3 or any(row[at] for row in rows))]
    dialect.numeric = [
        name for at, name in enumerate(dialect.columns) if at in numbers or at in blank or at in censored
    ]
    if dialect.named:
        dialect.numeric = [
            name for at, name in enumerate(dialect.columns) if name in dialect.numeric and name != str(at + 1)
        ]
    else:
        dialect.columns = dialect.columns[
            : max([at + 1 for at, cells in enumerate(columns) if cells] + [min(width, 3)])
        ]
        dialect.numeric = [name for name in dialect.numeric if name in dialect.columns]
    early = [split(line, delimiter) for number, line in content[: MAX_PREAMBLE + _SAMPLE] if number >= dialect.first][
        :_SAMPLE
    ]
    dialect.marks = _marks(dialect, rows + [row for row in early if len(row) == width], options.decimal)
    return dialect


def _is_content(line: str) -> bool:
    text = line.strip()
    return bool(text.strip(',;|\t "')) and not is_comment(text) and not LABEL.fullmatch(text)


def _delimiter(sample: list[str]) -> str:
    scores: dict[str, float] = {}
    for delimiter in DELIMITERS:
        rows = [split(line[:20_000], delimiter) for line in sample[-20:]]
        counts = [(len(row), found) for row in rows if (found := sum(map(is_numeric, row))) >= 2]
        usual = Counter(size for size, _ in counts).most_common(1)[0][0] if counts else 0
        torn = sum(
            bool(re.search(r"\d[ ,]+[-\d]|\w,\d", cell)) and not is_numeric(cell) for row in rows for cell in row
        )
        scores[delimiter] = sum(found for size, found in counts if size == usual) - 1.5 * torn
        # Cells between these may hold commas and spaces. Tabs also pad aligned columns, and then their number varies.
        if counts and (delimiter in ";|" or (delimiter == "\t" and all(size == usual for size, _ in counts))):
            spaced = [cell for row in rows[-3:] for cell in row if not is_numeric(cell) and len(cell.split()) > 1]
            if delimiter != "\t" or not any(all(map(is_numeric, cell.split())) for cell in spaced):
                return delimiter
    if max(scores.values()) <= 0:  # at most one number per row
        return next((delimiter for delimiter in DELIMITERS if delimiter in sample[-1]), " ")
    return max(", ", key=lambda delimiter: scores[delimiter])


def _gslib(lines: list[str], delimiter: str, width: int) -> Dialect | None:
    """A title, the number of columns, and then a line with the name of each."""
    names = [" ".join(line.strip(", ").split()) for line in lines[2 : 2 + width]]
    if len(lines) < 3 + width or re.split(r"[\s,]+", lines[1].strip())[0] != str(width) or width < 2:
        return None
    if not all(re.match(r"\W*[^\W\d]", name) for name in names) or any(
        len(split(n, delimiter)) == width and is_numeric(split(n, delimiter)[-1]) for n in names
    ):
        return None
    return Dialect(delimiter, unique_names(names), True, [], 2 + width, "GSLIB")


def _with_header(
    path: str, lines: list[str], delimiter: str, width: int, numbers: list[int], missing: set[str]
) -> Dialect:
    def filled(line: str) -> int:
        """In how many of the columns of numbers the line has a number or a gap; 0 if it has no number at all."""
        cells = split(line, delimiter)
        cells = cells if len(cells) > 1 else re.split(r"[,\s]+", line.strip())
        if not _is_content(line) or len(cells) <= max(numbers, default=0) or any(cells[width:]):
            return 0
        found = [is_numeric(cells[at]) for at in numbers]
        return any(found) * (sum(found) + sum(is_gap(cells[at]) or cells[at] in missing for at in numbers))

    counts: list[int] = []
    for line in lines[: MAX_PREAMBLE + 1]:
        counts.append(filled(line))
        if counts[-1] == len(numbers):
            break
    if not any(counts):
        raise InputError(f"There are no valid points: {path} has no rows of numbers. Check its --delimiter.")
    body = counts.index(max(counts))
    at, names = _choose_header(
        [(at, names) for at in range(body) if (names := _header(lines[at], delimiter, width, numbers))], lines
    )
    # A row with a slip in it is data, to be refused by name, and not a title to be passed over.
    least = 1 if names else len(numbers) // 2 + 1
    first = next(row for row in range(at + 1, body + 1) if counts[row] >= min(least, counts[body]))
    while first > at + 1 and not _is_content(lines[first - 1]):  # the reader itself tells remarks from rows
        first -= 1
    dialect = Dialect(delimiter, unique_names(names or [""] * width), bool(names), [], first)
    if not names and (titles := [line.strip() for line in lines[:first] if _is_content(line)]):
        notify(f'{path} has no header that fits its {width} columns, so "{titles[-1][:60]}" was taken as a title.')
    if names and at + 1 < first and _is_content(lines[at + 1]):
        units = zip(dialect.columns, split(lines[at + 1], delimiter), strict=False)
        dialect.units = {name: unit.strip("()[]") for name, unit in units if re.search(r"[^\W_]|%", unit)}
    return dialect


def _choose_header(headers: list[tuple[int, list[str]]], lines: list[str]) -> tuple[int, list[str]]:
    """The last that names coordinates; else the last line of words, or the last comment of a Geosoft file."""
    located = [(at, names) for at, names in headers if names_coordinates(names)]
    worded = [(at, names) for at, names in headers if _is_content(lines[at]) and not any(map(is_numeric, names))]
    if len(worded) > 1 and any(name.startswith(("(", "[")) for name in worded[-1][1]):  # a row of units
        worded.pop()
    commented = [(at, names) for at, names in headers if lines[at].lstrip().startswith("/")]
    return (located or worded or commented or [(-1, [])])[-1]


def _header(line: str, delimiter: str, width: int, numbers: list[int]) -> list[str] | None:
    """The names in a line that could be the header."""
    text = line.strip(" ") if _is_content(line) else line.strip().lstrip(COMMENTS).strip()
    if line.lstrip().startswith(("//", ">")) or not re.search(r"[^\W\d_]", text) or LABEL.fullmatch(text):
        return None
    attempts = [split(text, delimiter)]
    if delimiter in " \t" or not _is_content(line):  # names may hold spaces, and units in brackets
        attempts += [re.split(r"\s{2,}|\t", text), re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text), split(text, ",")]
    for names in attempts:
        while len(names) > width and not names[-1]:
            names = names[:-1]
        if len(names) == width - 1 and text.startswith('"') and delimiter != ";":  # R leaves its row names unnamed
            names = ["", *names]
        fits = len(names) == width or (delimiter != " " and max(numbers, default=0) < len(names) < width)
        if fits and sum(bool(names[at]) and not is_numeric(names[at]) for at in numbers) >= min(2, len(numbers)):
            return names
    return None


def _marks(dialect: Dialect, rows: list[list[str]], chosen: str | None) -> dict[str, str | None]:
    """A column's own cells decide. Where they could be read both ways, the other columns do, if they agree."""
    if chosen:
        return dict.fromkeys(dialect.columns, chosen)
    cells = dict(zip(dialect.columns, zip(*rows, strict=True), strict=False))
    own = {name: decimal_marks(set(cells.get(name, ()))) for name in dialect.numeric}
    everywhere = set[str]().union(*own.values())
    if (
        not everywhere
        and dialect.delimiter != ";"
        and not any("," in cell for name in own for cell in cells.get(name, ()))
    ):
        everywhere = {"."}
    marks: dict[str, str | None] = {}
    for name in dialect.columns:
        found = own.get(name) or everywhere
        if len(own.get(name, ())) == 2:  # the commoner, so that the error names the odd one out
            found = {Counter(mark for cell in cells[name] for mark in decimal_marks([cell])).most_common(1)[0][0]}
        marks[name] = next(iter(found)) if len(found) == 1 else None
    return marks
