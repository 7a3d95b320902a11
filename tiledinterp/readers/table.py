"""The `Table` interface that every input format implements, with the options and helpers that they share."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from tiledinterp.core.conditions import parse_condition
from tiledinterp.errors import InputError, check_choice, check_count, reraise_storage_error, unknown
from tiledinterp.readers.numbers import CENSORED_RULES, parse_number
from tiledinterp.readers.window import Window
from tiledinterp.series.dates import DATE_ORDERS

BATCH_ROWS = 2**18
MAX_COLUMNS = 10_000
FORMAT_OPTIONS = {name: f"--{name}" for name in ("encoding", "delimiter", "decimal", "censored", "table")}
FORMAT_OPTIONS["classes"] = "--class"
# Keys that a batch may have beside its columns. No column's name starts with a space.
REASONS = " reasons"
"""The key of each row's reason for a value that `withhold` removed, or ""."""
SEGMENTS = " segments"
"""The key of each row's segment label."""

Batch = dict[str, np.ndarray]
Part = tuple[int, int] | None
"""A start and a stop in the format's own unit, such as bytes or row groups. None is the whole table."""


class CellError(InputError):
    """A cell of `column` cannot be read as a number."""

    def __init__(self, message: str, column: str = "", is_limit: bool = False) -> None:
        super().__init__(message)
        self.column = column
        self.is_limit = is_limit
        """Whether the cell is a detection limit rather than a mistake."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The user's options for reading an input. `read_points` documents the fields."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    values: Sequence[str] | None = None
    weights: str | None = None
    groups: str | None = None
    likely_groups: bool = False
    """Whether a column that is named like a survey line gives the groups, if nothing else does."""
    levelled: bool = False
    """Whether the groups will be levelled, so that each of several files is one if nothing else gives any."""
    by: Sequence[str] = ()
    wide: str | None = None
    where: str | None = None
    date_order: str | None = None
    last_year: int | None = None
    covariates: Sequence[str] = ()
    optional_covariates: Sequence[str] = ()
    """Covariates that come from a raster, unless the table has a column of the same name."""
    crs: Any = None
    nodata: Sequence[str | float] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    censored: str | None = None
    table: str | None = None
    classes: Sequence[int] = ()
    window: Window | None = None
    """Where samples are needed, if the engine knows that."""

    def __post_init__(self) -> None:
        for name in ("values", "nodata", "classes", "by", "covariates"):
            given = getattr(self, name)
            object.__setattr__(self, name, () if given is None else (given,) if np.ndim(given) == 0 else tuple(given))
        for number in self.classes:
            check_count("A class", number, least=0)
        check_choice("date order", self.date_order, DATE_ORDERS, optional=True)
        check_count("last_year", self.last_year, least=100, optional=True)
        for flag, given in (("--date-order", self.date_order), ("--last-year", self.last_year)):
            if given is not None and not (self.by or self.wide or self.where):
                raise InputError(f"{flag} is for the dates of --by, --wide or --where. Give one, or leave it out.")
        for name, given in (("where", self.where), ("wide", self.wide)):
            if given is not None and not (isinstance(given, str) and given.strip()):
                raise InputError(f"{name} is {given!r}, but it must be a text that is not empty.")
        if self.where is not None:
            parse_condition(self.where)
        check_choice("decimal mark", self.decimal, ".,", optional=True)
        check_choice("rule for censored values", self.censored, CENSORED_RULES, optional=True)
        if self.delimiter is not None:
            object.__setattr__(
                self, "delimiter", {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter, self.delimiter)
            )
            if not re.fullmatch(r"[ \t!-/:-@^-`|~]", self.delimiter or "") or self.delimiter in '".+-':
                raise InputError(f'delimiter is "{self.delimiter}", but it must be one mark, "tab" or "space".')

    @property
    def markers(self) -> set[str]:
        """The `nodata` markers as trimmed text, to compare with cells."""
        return {str(marker).strip() for marker in self.nodata}


class Doubt(NamedTuple):
    """A column of flags that may mark values as bad, though the reader keeps them."""

    column: str
    judges: Sequence[str]
    """The columns to which it applies."""
    keep: str | None = None
    """The condition that the good rows meet, or None if the codes are not explained."""
    what: str = "marks some values as bad or doubtful"
    kept: str = "the good ones"
    harmless: tuple[str, ...] = ("1", "2")
    """The codes that give no cause for doubt, even if they are not explained."""


class Table(ABC):
    """Named columns that can be read in batches."""

    path: str
    format: str
    """A description for people, such as "text, comma-separated"."""
    columns: list[str]
    numeric: list[str]
    """The columns that hold numbers."""
    aliases: Mapping[str, str] = MappingProxyType({})
    """Other names by which a user may call a column, or a label that is not listed among them."""
    companions: Sequence[str] = ()
    """The other files that belong to the table, such as the .dbf of a Shapefile."""
    named: bool = True
    """False if the file gives no names, so that the columns are called 1, 2, 3 and so on."""
    crs: Any = None
    xy: tuple[str, str] | None = None
    """The coordinate columns, if the format says which they are."""
    value: str | None = None
    """The column to grid if none is named."""
    groups: str | None = None
    """The column to request from `batches` for the labels of the file's own segments."""
    declared_rows: int = 0
    """The number of rows that `batches` will yield, roughly, if a header tells that."""
    takes: tuple[str, ...] = ()
    """The `FORMAT_OPTIONS` that apply to this format."""
    coordinates: Sequence[str] = ()
    """The columns chosen as x and y, which alone may be written as angles."""
    codes: Sequence[str] = ()
    """The columns of flags that are only watched. A text table may read them as numbers, with NaN for any word."""
    signed: Sequence[str] = ()
    """The columns that count westward or southward, and whose signs `batches` handles itself."""

    @cached_property
    def lines(self) -> Counter[str]:
        """The counts, by kind, of the text lines that `batches` has skipped because they are not rows."""
        return Counter()

    @cached_property
    def skipped(self) -> Counter[str]:
        """The counts, by reason, of the rows that `batches` has left out."""
        return Counter()

    def attributes(self, column: str) -> dict[str, Any]:
        """Return the CF attributes that describe a column, such as its "units", where the file gives them."""
        return {}

    def doubts(self, used: Sequence[str]) -> list[Doubt]:
        """Return the flags that the format defines for the columns `used`, as far as `batches` does not apply them."""
        return []

    def steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        """Return the dimensions that `values` have and `coordinates` lack. `batches` can read them as labels."""
        return []

    def single_steps(self, coordinates: list[str], values: list[str]) -> list[str]:
        """Return the labels, such as a time, that all `values` share. They are steps if other files have others."""
        return []

    def can_label(self, name: str, coordinates: list[str]) -> bool:
        """Tell whether a column has one scalar label per position, so that reading it too leaves the rows unchanged."""
        return True

    def follows(self, column: str, dimension: str) -> bool:
        """Tell whether `column` has one value for each label of a `dimension` from `steps`, as a year has."""
        return column == dimension

    def all_labels(self, name: str) -> np.ndarray | None:
        """Return every label of a dimension from `steps`, even one whose values are all missing, or None if unknown."""
        return None

    def as_steps(self, name: str, cells: np.ndarray) -> np.ndarray:
        """Return the `cells` of a label column, decoded to dates if the table declares them as times."""
        return cells

    def parts(self) -> list[Part]:
        """Divide a large file into parts that can be read in parallel."""
        return [None]

    @abstractmethod
    def batches(self, numbers: list[str], labels: list[str], part: Part = None) -> Iterator[Batch]:
        """Yield batches of bounded size: the columns `numbers` as float64 with NaN for gaps, and `labels` as is."""


def withhold(batch: Batch, name: str, rows: np.ndarray, reason: str) -> None:
    """Set column `name` to NaN in the mask `rows`. Any row that is dropped as a result is counted under `reason`."""
    rows = rows & ~np.isnan(batch[name])
    if rows.any():
        batch[name] = np.where(rows, np.nan, batch[name])
        batch.setdefault(REASONS, np.full(len(rows), "", dtype=object))[rows] = reason


def arrow_floats(column: Any) -> np.ndarray:
    """Convert a float64 Arrow column to an array with NaN for nulls. Arrow's own conversion would import pandas."""
    parts = [np.empty(0)]
    for chunk in getattr(column, "chunks", [column]):
        if len(chunk):
            rows = slice(chunk.offset, chunk.offset + len(chunk))
            validity, data = chunk.buffers()
            values = np.frombuffer(data, dtype=np.float64, count=rows.stop)[rows]
            if chunk.null_count:
                present = np.unpackbits(np.frombuffer(validity, dtype=np.uint8), bitorder="little")[rows]
                values = np.where(present, values, np.nan)
            parts.append(values)
    return np.concatenate(parts)


def as_floats(column: np.ndarray, name: str, path: str) -> np.ndarray:
    """Convert a column of any type to float64. Text is parsed as numbers where that is unambiguous."""
    if column.dtype.kind in "iufb":
        return column.astype(np.float64)
    if column.dtype.kind not in "OUT":
        raise InputError(f'"{name}" in {path} holds {column.dtype}, not numbers. Convert it first.')
    mark = None if any(isinstance(cell, str) and "," in cell for cell in column) else "."
    values = np.empty(len(column))
    for row, cell in enumerate(column):
        try:
            values[row] = (
                parse_number(cell.strip(), mark) if isinstance(cell, str) else np.nan if cell is None else cell
            )
        except (ValueError, TypeError) as error:
            raise InputError(
                f'{path}, row {row + 1}: "{cell}" in column "{name}" is not a plain number. Correct it.'
            ) from error
    return values


def unique_names(names: Sequence[str]) -> list[str]:
    """Make `names` unique: an unnamed column gets its number, and a repeated name gets its number as a suffix."""
    taken: dict[str, None] = {}
    for number, given in enumerate(names, 1):
        name = " ".join(str(given).split()) or str(number)
        while name in taken:
            name += f"_{number}"
        taken[name] = None
    return list(taken)


class UnclearTableError(InputError):
    """A file has several sheets or layers, and none was named."""


def choose_table(path: str, wanted: str | None, names: list[str], likely: list[str]) -> str:
    """Return the `wanted` sheet or layer, or else the only `likely` one."""
    if wanted is not None and wanted not in names:
        raise unknown("table", wanted, names, f" in {path}")
    if wanted is None and len(likely or names) != 1:
        raise UnclearTableError(
            f"It is not clear which table of {path} to read. Choose with --table from: {', '.join(names)}."
        )
    return wanted or (likely or names)[0]


@contextmanager
def reading_errors(path: str, kind: str) -> Iterator[None]:
    """Turn any failure into an `InputError`. Parsers raise nearly anything on damaged input, and Rust ones panic."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        reraise_storage_error(error)
        raise InputError(f"{path} cannot be read as {kind}: {str(error)[:300]}. Check the file.") from error
