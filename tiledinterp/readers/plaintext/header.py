"""The titles, column names and units above the data of a text table that follows no standard."""

from __future__ import annotations

import re
from typing import NamedTuple

from tiledinterp.core.notices import notify
from tiledinterp.errors import InputError
from tiledinterp.readers.columns import names_coordinates, unusual_pair
from tiledinterp.readers.numbers import is_numeric
from tiledinterp.readers.plaintext.cells import MIN_NUMBERS, QUOTED_LENGTH, is_content, split
from tiledinterp.readers.plaintext.names import names_in, numbered_names
from tiledinterp.readers.plaintext.shape import Shape
from tiledinterp.readers.plaintext.statements import Header

MAX_PREAMBLE = 10_000  # lines above the data, so that a file of prose is soon refused

_GSLIB_NAMES_START = 2  # after the title and the number of columns
_GEOSOFT_COMMENT = re.compile(r"\s*/(?!/)")  # in Geosoft files, two slashes start notes of flight and date instead
_COMMAS_OR_SPACES = re.compile(r"[,\s]+")
_STARTS_WITH_WORD = re.compile(r"\W*[^\W\d]")  # a letter comes before any digit
_UNIT = re.compile(r"[^\W_]|%")  # has a letter, a digit or a percent sign, unlike a rule such as "-----"
_COORDINATE_UNIT = re.compile(r"(?i)[(\[]?((decimal[ _])?deg(rees?)?[ _]?([nsew]|north|south|east|west)?|°.?)[)\]]?")
_LENGTH_UNIT = re.compile(r"(?i)[(\[]?(k?m|ft|met(er|re)s)[)\]]?")
_UNIT_OF_RATIO = re.compile(r"(?i)1|1e-\d+|0\.0*1")  # as CF writes those of salinity and fractions


class _Candidate(NamedTuple):
    """A line that could be the header."""

    line_number: int
    names: list[str]


def find_header(path: str, lines: list[str], shape: Shape) -> Header:
    """Find the names and units of the columns, and the line at which the data start."""
    if gslib := _gslib_header(lines, shape):
        return gslib

    scores = _score_until_full_row(lines, shape)
    if not any(scores):
        raise InputError(f"There are no valid points: {path} has no rows of numbers. Check its --delimiter.")
    best_row = scores.index(max(scores))

    chosen = _choose_header(lines[:best_row], shape)
    if chosen is None:
        return _without_names(path, lines, shape, scores)
    return _with_names(chosen, lines, shape, scores)


def units_below(line: str, shape: Shape) -> list[str] | None:
    """Return the units in the line below a header, or None if that line could be a row."""
    if not is_content(line):
        return None
    cells = split(line, shape.delimiter)
    if not _is_unit_row(cells, shape) and (_row_score(line, shape) or shape.could_be_row(line, below_header=True)):
        return None
    units = [cell.strip("()[]") if _UNIT.search(cell) else "" for cell in cells]
    return units if any(units) else None


def _is_unit_row(cells: list[str], shape: Shape) -> bool:
    """Tell whether a line has units for two coordinates, and no numbers except units such as "1e-3"."""
    above_numbers = [cells[place] for place in shape.number_places if place < len(cells)]
    known = [cell for cell in above_numbers if _COORDINATE_UNIT.fullmatch(cell) or _LENGTH_UNIT.fullmatch(cell)]
    numbers = [cell for cell in cells if is_numeric(cell)]
    return len(known) >= MIN_NUMBERS and all(map(_UNIT_OF_RATIO.fullmatch, numbers))


def _gslib_header(lines: list[str], shape: Shape) -> Header | None:
    """Recognise a GSLIB header: a title, the number of columns, and then one line with the name of each column."""
    first_row = _GSLIB_NAMES_START + shape.width
    if shape.width < MIN_NUMBERS or len(lines) <= first_row:
        return None
    declared_width = _COMMAS_OR_SPACES.split(lines[1].strip())[0]
    if declared_width != str(shape.width):
        return None
    names = [" ".join(line.strip(", ").split()) for line in lines[_GSLIB_NAMES_START:first_row]]
    if not all(_is_gslib_name(name, shape) for name in names):
        return None
    line_kinds = {0: "title"} | dict.fromkeys(range(1, first_row), "header")
    return Header(names=names, first_row=first_row, kind="GSLIB", line_kinds=line_kinds)


def _is_gslib_name(text: str, shape: Shape) -> bool:
    """Tell whether a line is a column name, and not a row that starts with a word such as a station's name."""
    cells = split(text, shape.delimiter)
    is_row = len(cells) == shape.width and is_numeric(cells[-1])
    return _STARTS_WITH_WORD.match(text) is not None and not is_row


def _score_until_full_row(lines: list[str], shape: Shape) -> list[int]:
    """Return the `_row_score` of each line, up to the first line that fills every numeric column."""
    scores = []
    for line in lines[: MAX_PREAMBLE + 1]:
        score = _row_score(line, shape)
        scores.append(score)
        if score == len(shape.number_places):
            break
    return scores


def _row_score(line: str, shape: Shape) -> int:
    """Count the numeric columns in which a line has a number or a gap. A line without any number scores 0."""
    if not is_content(line):
        return 0
    cells = shape.layout.cells(line)
    if len(cells) <= 1:  # GMT mixes commas and spaces
        cells = _COMMAS_OR_SPACES.split(line.strip())
    if not shape.reaches_all_numbers(cells) or any(cells[shape.width :]):
        return 0

    expected_numbers = [cells[place] for place in shape.number_places]
    if not any(map(is_numeric, expected_numbers)):
        return 0
    return sum(map(shape.fits_number_column, expected_numbers))


def _choose_header(preamble: list[str], shape: Shape) -> _Candidate | None:
    """Choose the last line that names coordinates, else the last line of words, else the last Geosoft comment."""
    candidates: list[_Candidate] = []
    for line_number, line in enumerate(preamble):
        names = names_in(line, shape)
        if names and not (candidates and _is_unit_row(names, shape)):  # "degrees_east" would pass for a coordinate
            candidates.append(_Candidate(line_number, names))

    for candidate in reversed(candidates):
        if names_coordinates(candidate.names):
            return candidate

    wordy = [candidate for candidate in candidates if _is_line_of_words(candidate, preamble, shape)]
    if len(wordy) > 1 and _has_bracketed_units(wordy[-1]):
        return wordy[-2]
    if wordy:
        return wordy[-1]

    for candidate in reversed(candidates):
        is_geosoft = _GEOSOFT_COMMENT.match(preamble[candidate.line_number])
        # A comment such as "N E Z" matters only if its order is not that of a table without names.
        is_reordered = unusual_pair(candidate.names) not in (None, tuple(candidate.names[:2]))
        if is_geosoft or is_reordered or names_coordinates(candidate.names, loosely=True):
            return candidate
    listed = numbered_names(preamble, shape.width)
    if listed and names_coordinates(listed[1], loosely=True):
        return _Candidate(*listed)
    return None


def _is_line_of_words(candidate: _Candidate, lines: list[str], shape: Shape) -> bool:
    line = lines[candidate.line_number]
    is_empty_row = shape.could_be_row(line, below_header=True)
    return is_content(line) and not any(map(is_numeric, candidate.names)) and not is_empty_row


def _has_bracketed_units(candidate: _Candidate) -> bool:
    return any(name.startswith(("(", "[")) for name in candidate.names)


def _with_names(chosen: _Candidate, lines: list[str], shape: Shape, scores: list[int]) -> Header:
    """Build the header from the `chosen` line. Units may follow it, and then any line with a number is a row."""
    line_kinds = {chosen.line_number: "header"}
    start = chosen.line_number + 1
    is_commented = not is_content(lines[chosen.line_number])
    units = None
    if is_commented and lines[start].strip().isdecimal():  # CloudCompare's number of points
        line_kinds[start] = "header"
        start += 1
    elif start < len(scores) - 1 and (
        units := units_below(lines[start], shape) or _commented_units(lines[start], shape)
    ):
        line_kinds[start] = "unit row"
        start += 1
    first_row = _first_row(lines, scores, shape, start=start, least_score=1, below_header=True)
    return Header(names=chosen.names, first_row=first_row, line_kinds=line_kinds, units=units or [])


def _commented_units(line: str, shape: Shape) -> list[str] | None:
    cells = None if is_content(line) else names_in(line, shape)
    return [cell.strip("()[]") for cell in cells] if cells and _is_unit_row(cells, shape) else None


def _without_names(path: str, lines: list[str], shape: Shape, scores: list[int]) -> Header:
    """Build a header without names. To be a row and not a title, a line must then fill most numeric columns."""
    majority = len(shape.number_places) // 2 + 1
    first_row = _first_row(lines, scores, shape, start=0, least_score=min(majority, max(scores)), below_header=False)
    titles = [line.strip() for line in lines[:first_row] if is_content(line)]
    if titles:
        title = titles[-1][:QUOTED_LENGTH]
        notify("file", f'{path} has no header that fits its {shape.width} columns, so "{title}" was taken as a title.')
    return Header(names=[""] * shape.used_width(), first_row=first_row)


def _first_row(
    lines: list[str], scores: list[int], shape: Shape, *, start: int, least_score: int, below_header: bool
) -> int:
    """Find where the data start. A row with a typo counts as data, so that it is reported and not skipped."""
    first_row = start
    while first_row < len(scores) and scores[first_row] < least_score:
        if shape.could_be_row(lines[first_row], below_header=below_header):
            break
        first_row += 1
    # Include the comments and labels just above the data, since `RowFinder` tells them from rows.
    while first_row > start and not is_content(lines[first_row - 1]):
        first_row -= 1
    return first_row
