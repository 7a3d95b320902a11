"""What stands above the data of a text table: titles, the names of the columns, and their units."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from tiledinterp.errors import InputError, notify
from tiledinterp.readers.columns import names_coordinates
from tiledinterp.readers.numbers import is_gap, is_numeric
from tiledinterp.readers.plaintext.cells import QUOTED_LENGTH, is_content, split
from tiledinterp.readers.plaintext.names import names_in
from tiledinterp.readers.plaintext.shape import MIN_NUMBERS, Shape
from tiledinterp.readers.table import unique_names

MAX_PREAMBLE = 10_000  # lines above the data, so that a file of prose is soon refused

_GSLIB_NAMES_START = 2  # after the title and the number of columns
_GEOSOFT_COMMENT = "/"
_COMMAS_OR_SPACES = re.compile(r"[,\s]+")
_STARTS_WITH_WORD = re.compile(r"\W*[^\W\d]")  # a letter comes before any digit
_UNIT = re.compile(r"[^\W_]|%")  # has a letter, a digit or a percent sign, unlike a rule such as "-----"


@dataclass(frozen=True, kw_only=True)
class Header:
    """What the lines above the data say."""

    columns: list[str]
    named: bool
    """False if the file gives no names, so that the columns are called 1, 2, 3 and so on."""
    first_row: int
    """The number of lines before the data."""
    kind: str = "text"
    units: dict[str, str] = field(default_factory=dict)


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


def _gslib_header(lines: list[str], shape: Shape) -> Header | None:
    """GSLIB has a title, the number of columns, and then a line with the name of each."""
    first_row = _GSLIB_NAMES_START + shape.width
    if shape.width < MIN_NUMBERS or len(lines) <= first_row:
        return None
    declared_width = _COMMAS_OR_SPACES.split(lines[1].strip())[0]
    if declared_width != str(shape.width):
        return None
    names = [" ".join(line.strip(", ").split()) for line in lines[_GSLIB_NAMES_START:first_row]]
    if not all(_is_gslib_name(name, shape) for name in names):
        return None
    return Header(columns=unique_names(names), named=True, first_row=first_row, kind="GSLIB")


def _is_gslib_name(text: str, shape: Shape) -> bool:
    """A row of data can start with a word too, such as the name of a station."""
    cells = split(text, shape.delimiter)
    is_row = len(cells) == shape.width and is_numeric(cells[-1])
    return _STARTS_WITH_WORD.match(text) is not None and not is_row


def _score_until_full_row(lines: list[str], shape: Shape) -> list[int]:
    """The `_row_score` of each line, up to the first that fills every column of numbers."""
    scores = []
    for line in lines[: MAX_PREAMBLE + 1]:
        score = _row_score(line, shape)
        scores.append(score)
        if score == len(shape.number_places):
            break
    return scores


def _row_score(line: str, shape: Shape) -> int:
    """In how many of the columns of numbers a line has a number or a gap; 0 if it has no number at all."""
    if not is_content(line):
        return 0
    cells = split(line, shape.delimiter)
    if len(cells) <= 1:  # GMT mixes commas and spaces
        cells = _COMMAS_OR_SPACES.split(line.strip())
    if not shape.reaches_all_numbers(cells) or any(cells[shape.width :]):
        return 0

    expected_numbers = [cells[place] for place in shape.number_places]
    numbers = sum(map(is_numeric, expected_numbers))
    if numbers == 0:
        return 0
    gaps = sum(is_gap(cell) or cell in shape.markers for cell in expected_numbers)
    return numbers + gaps


def _choose_header(preamble: list[str], shape: Shape) -> _Candidate | None:
    """The last line that names coordinates; else the last line of words; else the last comment of a Geosoft file."""
    candidates = []
    for line_number, line in enumerate(preamble):
        if names := names_in(line, shape):
            candidates.append(_Candidate(line_number, names))

    for candidate in reversed(candidates):
        if names_coordinates(candidate.names):
            return candidate

    wordy = [candidate for candidate in candidates if _is_line_of_words(candidate, preamble)]
    if len(wordy) > 1 and _has_bracketed_units(wordy[-1]):
        return wordy[-2]
    if wordy:
        return wordy[-1]

    for candidate in reversed(candidates):
        if preamble[candidate.line_number].lstrip().startswith(_GEOSOFT_COMMENT):
            return candidate
    return None


def _is_line_of_words(candidate: _Candidate, lines: list[str]) -> bool:
    return is_content(lines[candidate.line_number]) and not any(map(is_numeric, candidate.names))


def _has_bracketed_units(candidate: _Candidate) -> bool:
    return any(name.startswith(("(", "[")) for name in candidate.names)


def _with_names(chosen: _Candidate, lines: list[str], shape: Shape, scores: list[int]) -> Header:
    """Below a header, one number makes a line a row, and a line of words before that gives the units."""
    columns = unique_names(chosen.names)
    below = chosen.line_number + 1
    first_row = _first_row(lines, scores, start=below, least_score=1)
    units: dict[str, str] = {}
    if below < first_row and is_content(lines[below]):
        units = _units(columns, split(lines[below], shape.delimiter))
    return Header(columns=columns, named=True, first_row=first_row, units=units)


def _without_names(path: str, lines: list[str], shape: Shape, scores: list[int]) -> Header:
    """With no header to end the titles, a line must fill most columns of numbers to be a row."""
    majority = len(shape.number_places) // 2 + 1
    first_row = _first_row(lines, scores, start=0, least_score=min(majority, max(scores)))
    titles = [line.strip() for line in lines[:first_row] if is_content(line)]
    if titles:
        title = titles[-1][:QUOTED_LENGTH]
        notify(f'{path} has no header that fits its {shape.width} columns, so "{title}" was taken as a title.')
    return Header(columns=unique_names([""] * shape.width), named=False, first_row=first_row)


def _first_row(lines: list[str], scores: list[int], *, start: int, least_score: int) -> int:
    """A row with a slip in it is data, to be refused by name, and not a title to be passed over."""
    first_row = next(row for row in range(start, len(scores)) if scores[row] >= least_score)
    # The reader itself tells remarks from rows, so it gets those just above the data.
    while first_row > start and not is_content(lines[first_row - 1]):
        first_row -= 1
    return first_row


def _units(columns: list[str], cells: list[str]) -> dict[str, str]:
    return {name: cell.strip("()[]") for name, cell in zip(columns, cells, strict=False) if _UNIT.search(cell)}
